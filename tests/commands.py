"""Run dcg-net as its users do."""

import json
import logging
import subprocess
import sys

import pytest

from dcg_net.cli.main import main
from tests.daemons import COMMAND


def start(*arguments):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


class Cli:
    """In this process, which saves starting Python. Daemons are still real."""

    def __init__(self, capsys):
        self._capsys = capsys

    def run(self, *arguments, code=0):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "argv", ["dcg-net", *map(str, arguments)])
            patch.setattr(logging.getLogger("dcg_net"), "handlers", [])
            patch.setattr(logging.getLogger("dcg_net"), "propagate", True)
            patch.setenv("OPENBLAS_NUM_THREADS", "1")
            with pytest.raises(SystemExit) as ending:
                main()
        output = self._capsys.readouterr()
        assert ending.value.code == code, output
        return output

    def report(self, *arguments, code=0):
        return json.loads(self.run(*arguments, "--json", code=code).out)

    def refusal(self, *arguments):
        output = self.run(*arguments, code=2)
        assert (output.out, output.err.count("\n")) == ("", 1)
        return output.err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Cli(capsys)
