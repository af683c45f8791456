"""Names come from files and from peers, so they are shown short and escaped."""

import logging

import pytest

from dcg_net import Agent, Block, InputError
from dcg_net.cli.logs import MAX_LOGGED_CHARACTERS, log_to_stderr, warn
from dcg_net.cli.rows import show_rows
from dcg_net.files.topology import read_topology
from tests.files.refusal import saved

LONG, REVERSING = "n" * 10**6, "a\u202eb"


@pytest.mark.parametrize("setting", ["name", "swarm"])
def test_a_long_name_gets_a_short_message_with_the_limit(setting):
    with pytest.raises(InputError, match="over 255 bytes") as caught:
        Agent(**{"name": "north", "agents": 2, setting: LONG})
    assert len(str(caught.value)) < 200


def test_a_long_name_in_a_topology_gets_a_short_message_with_the_limit(tmp_path):
    path = saved(tmp_path, "edges.txt", f"north {LONG[:100_000]}\n")
    with pytest.raises(InputError, match="up to 255 bytes") as caught:
        read_topology(path)
    assert len(str(caught.value)) < 200 + len(str(path))


@pytest.mark.parametrize("command", ["cancel", "fetch", "submit a.npz"])
def test_a_long_job_id_gets_a_short_message_with_the_limit(cli, reserve, command):
    Block([0], [[1]], [1]).save("a.npz")
    message = cli.refusal(*command.split(), "--to", reserve(), "--job", LONG[:100_000])
    assert ("up to 8,192 characters" in message, len(message) < 200) == (True, True)


def test_errors_warnings_and_rows_escape_what_would_reorder_a_line(cli, capsys):
    assert "a\\u202eb.mat" in cli.refusal("optimize", f"{REVERSING}.mat", "--agents", 2)
    warn(REVERSING)
    show_rows({"members": REVERSING})
    assert capsys.readouterr() == ("  members  a\\u202eb\n", "dcg-net: warning: a\\u202eb\n")


@pytest.mark.parametrize("log_format", ["text", "json"])
def test_a_log_line_is_bounded_and_escaped(monkeypatch, capsys, log_format):
    logger = logging.getLogger("dcg_net")
    for attribute in ("handlers", "propagate", "level"):
        monkeypatch.setattr(logger, attribute, getattr(logger, attribute))
    log_to_stderr(log_format)
    logger.warning("job %s has failed", LONG, extra={"agent": REVERSING})
    line = capsys.readouterr().err
    assert len(line) < MAX_LOGGED_CHARACTERS + 200
    assert ("a\\u202eb" in line, "nnn has failed" in line) == (True, True)
