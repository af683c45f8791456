"""Getting the release out of this repository's history."""

import io
import shutil
import subprocess
import zipfile

import pytest

from tests.daemons import WAIT

RELEASE = "56b6808cdb5d8e5269c2c74499fc9fe21be70c9e"


def unpack_release(clone, folder):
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
    if git("rev-parse", "--verify", "--quiet", f"{RELEASE}^{{commit}}").returncode == 1:
        pytest.skip(f"this clone lacks the release, {RELEASE[:7]}; try git fetch --unshallow")
    archive = git("archive", "--format=zip", RELEASE)
    assert archive.returncode == 0, archive.stderr.decode(errors="replace")
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(folder)
