import compileall
import functools

import pytest

import dcg_net
from tests.release.history import RELEASES, label, unpack_release
from tests.release.versions import ROOT, Version


@pytest.fixture(scope="session")
def unpacked(tmp_path_factory):
    """Gives a release by its number, and unpacks each once."""

    @functools.cache
    def unpack(number):
        folder = tmp_path_factory.mktemp(label(number))
        unpack_release(RELEASES[number], ROOT, folder)
        compileall.compile_dir(folder / "dcg_net", quiet=1)  # as pip would, so it starts sooner
        return Version(folder, number)

    return unpack


@pytest.fixture(params=list(RELEASES), ids=label)
def release(request, unpacked):
    return unpacked(request.param)


@pytest.fixture(scope="session")
def today():
    return Version(ROOT)


@pytest.fixture(autouse=True)
def _on_todays_code_in_an_empty_folder(today, tmp_path, monkeypatch):
    """For this process, which `cli` runs in, and for those that `daemon` starts."""
    today.require_own(dcg_net.__file__)
    monkeypatch.setenv("PYTHONPATH", today.environment["PYTHONPATH"])
    monkeypatch.chdir(tmp_path)
