"""The releases, and getting one out of this repository's history."""

import io
import shutil
import subprocess
import zipfile

import pytest

from tests.daemons import WAIT

RELEASES = {
    1: "56b6808cdb5d8e5269c2c74499fc9fe21be70c9e",
    2: "0a9f911b9db1cb0a51af2afe3643081ac83aa25a",
}
"""By number. A test that takes `release` runs for each, unless it is marked as below."""


def label(number):
    return RELEASES[number][:7]


def only(*numbers):
    """For a program that the other releases do not show."""
    return pytest.mark.parametrize("release", numbers, indirect=True, ids=label)


def since(first):
    """For what the earlier releases lack."""
    return only(*(number for number in RELEASES if number >= first))


def unpack_release(commit, clone, folder):
    """Skip only if the commit is surely absent. Any other trouble with git is a failure."""
    if not (clone / ".git").exists():
        pytest.skip("this is not a git clone, so it does not hold the release")
    if not shutil.which("git"):
        pytest.skip("git is needed to unpack the release")

    def git(*arguments):
        # In CI another user often owns the clone. Whoever runs its tests trusts it already.
        argv = ["git", "-c", f"safe.directory={clone}", "-C", clone, *arguments]
        return subprocess.run(argv, capture_output=True, timeout=WAIT)

    # An unknown commit gives 1, and a repository that git refuses 128.
    if git("rev-parse", "--verify", "--quiet", f"{commit}^{{commit}}").returncode == 1:
        pytest.skip(f"this clone lacks the release, {commit[:7]}; try git fetch --unshallow")
    archive = git("archive", "--format=zip", commit)
    assert archive.returncode == 0, archive.stderr.decode(errors="replace")
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
