"""The manual's examples run and print what it says, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_allclose

from dcg_net import Block, Client
from tests.clients import ask, hand
from tests.daemons import COMMAND, WAIT, until
from tests.hosts import network
from tests.manual import ROOT, examples, run, with_our_path

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BESIDE_THE_CODE = sorted([*ROOT.glob("dcg_net/*/README.md"), *ROOT.glob("tests/*/README.md")])
TUTORIAL = "docs/tutorial.md"
NORTH = Block([0, 1], [[2, -1], [-1, 1]], [1, 0])
SOUTH = Block([1, 2], [[1, -1], [-1, 2]], [0, 1])


def promised(code):
    """What each `print` gives stands in a comment, at the end of its line or below it."""
    lines = re.findall(r"^ *print\(.*?\)(?:  |\n *)# (.*)$", code, re.M)
    assert len(lines) == code.count("print("), "a print has no comment that gives its output"
    return lines


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name != "README.md"))
        for page in PAGES
        if examples(page, "python") and page != ROOT / TUTORIAL
    ],
)
def test_python_examples(page, tmp_path):
    scripts = examples(page, "python")
    for code in scripts if "__main__" in scripts[-1] else ["\n".join(scripts)]:
        (tmp_path / "example.py").write_text(code)
        assert run([sys.executable, "example.py"], tmp_path).splitlines() == promised(code)


@pytest.mark.slow
def test_the_tutorial_on_one_machine_and_on_three(tmp_path):
    (program,), (output,) = examples(TUTORIAL, "python"), examples(TUTORIAL, "text")
    local, certificates, commands = examples(TUTORIAL, "sh")
    (tmp_path / "rooms.py").write_text(program)
    assert run(["sh", "-ec", local], tmp_path) == output
    run(["sh", "-ec", certificates], tmp_path)
    lines = {line.split()[-1]: line for line in commands.splitlines()}
    with network(lines) as hosts:
        (tmp_path / "hosts").write_text(f"{hosts['north'].ip} north.example\n")
        rooms = {}
        for name, line in reversed(lines.items()):
            (home := tmp_path / name / "tls").mkdir(parents=True)
            (tmp_path / "tls" / name).rename(home / name)
            (home.parent / "rooms.py").write_text(program)
            script = f"mount --bind ../hosts /etc/hosts && {line}"
            how = {"cwd": home.parent, "env": with_our_path(), "stdout": subprocess.PIPE}
            rooms[name] = hosts[name].start(["sh", "-ec", script], **how)
        assert "".join(rooms[name].communicate(timeout=WAIT)[0] for name in lines) == output


@pytest.mark.slow
async def test_jobs_and_status_print_what_the_manual_shows(daemon, tmp_path):
    """But for the numbers, which depend on the problem."""
    run([*COMMAND, "certs", "north", "south", "--out", "tls"], tmp_path)
    tls = {name: tmp_path / "tls" / name for name in ("north", "south")}
    north = daemon("--serve", "--agents", 2, "--tls", tls["north"])
    south = daemon("--serve", "--agents", 2, "--tls", tls["south"], "--join", north.address)

    def shows(section):
        (example,) = examples("docs/operations.md", "console", section)
        command, _, expected = example.replace("127.0.0.1:7001", north.address).partition("\n")
        printed = run(shlex.split(command.removeprefix("$ ")), tmp_path)
        number = r"(?<![-\w])\d[-+.,\de]*(?: m?s\b)?"  # a time's unit depends on its size
        assert re.sub(number, "#", printed) == re.sub(number, "#", expected)

    def waiting(job):
        submitted = hand(north, job, NORTH, tls=tls["north"])
        with Client(north.address, tls["north"]) as client:
            until(lambda: job in [row["job"] for row in client.jobs()])
        return submitted

    first = waiting("step-17")
    await hand(south, "step-17", SOUTH, tls=tls["south"])
    await first
    shows("Status")
    second = waiting("step-18")
    await ask(south, "cancel", "step-18", tls=tls["south"])
    with pytest.raises(Exception, match="cancelled"):
        await second
    waiting("step-19").cancel()
    shows("Jobs")


@pytest.mark.slow
def test_the_clients_loop(daemon):
    """It is marked `py`, not `python`, since it needs daemons that are running already."""
    (code,) = examples("docs/api.md", "py")
    north = daemon("--serve", "--name", "north", "--agents", 2)
    south = daemon("--serve", "--name", "south", "--agents", 2, "--join", north.address)
    blocks, printed = {north.address: NORTH, south.address: SOUTH}, []

    def show(*values):
        printed.append(" ".join(map(str, values)))

    def program(address):
        exec(code.replace("127.0.0.1:7001", address), {"block": blocks[address], "print": show})
        with Client(address) as client:
            return client.fetch("step-2").x

    with ThreadPoolExecutor() as pool:
        assert_allclose(list(pool.map(program, blocks)), 2)
    assert printed == 2 * promised(code)


@pytest.mark.slow
def test_the_readmes_commands(tmp_path):
    """All of the blocks that use only dcg-net: not those that install it, or need Docker."""
    scripts = [text for text in examples("README.md", "sh") if text.startswith("dcg-net")]
    assert run(["sh", "-ec", "\n".join(scripts)], tmp_path).count("Converged in") >= 2


@pytest.mark.parametrize(
    "page", PAGES + BESIDE_THE_CODE, ids=lambda page: str(page.relative_to(ROOT))
)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*?)(?:\]\(.*\))?$", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
