"""Every command and flag of a release is still taken."""

import pytest

from tests.release.problem import write_problem

pytestmark = pytest.mark.slow


def test_every_command_and_flag_is_still_taken(release, cli):
    """The parser is asked, and not the help text, so a flag may be hidden but not dropped."""
    commands = release.ask("flags.py")
    assert any("--once" in c["switches"] and "--set" in c["valued"] for c in commands)
    for command in commands:
        words = command["words"]
        # --help ends the command once the line is parsed, before any value is looked at.
        cli.run(*words, "--help", "--no-such-flag", code=2)
        cli.run(*words, "-h", *(f"{flag}=1" for flag in command["valued"]))
        for switch in command["switches"]:
            cli.run(*words, "--help", switch)  # last, so that it fails if it now wants a value


def test_flags_still_take_the_same_words(release, cli):
    choices = {
        "--method": "cg cg-classic admm",
        "--preconditioner": "auto none jacobi block schwarz",
        "--log-format": "text json",
        "--log-level": "debug info warning error",
    }
    if release.number >= 2:
        choices["--preconditioner"] += " tree"
    write_problem()
    for flag, words in choices.items():
        for word in words.split():
            report = cli.report("agent", "problem/north.npz", "--agents", 1, flag, word)
            if flag[2:] in report and word != "auto":
                assert report[flag[2:]] == word
