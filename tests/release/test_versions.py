"""The other tests here mean nothing unless each side runs its own code."""

import re

import pytest

from tests.daemons import COMMAND

pytestmark = pytest.mark.slow


def imported_by(version, *command):
    _, log = version.run("env", "PYTHONVERBOSE=1", *command, "--version")
    return re.search(r"(?:matches|code object from) (.*/dcg_net/__init__\.py)$", log, re.M)[1]


def test_commands_and_local_daemons_import_their_own_version(release, today, monkeypatch):
    assert not release.tree.samefile(today.tree)
    for version, other in ((release, today), (today, release)):
        monkeypatch.chdir(other.tree)  # where the wrong package is nearest
        version.require_own(imported_by(version, *COMMAND))
        version.require_own(version.ask("origin.py"))
    today.require_own(imported_by(today, "dcg-net"))
