import compileall

import pytest

import dcg_net
from tests.release.history import unpack_release
from tests.release.versions import ROOT, Version


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    unpack_release(ROOT, folder)
    compileall.compile_dir(folder / "dcg_net", quiet=1)  # as pip would, so that it starts sooner
    return Version(folder)


@pytest.fixture(scope="session")
def today():
    return Version(ROOT)


@pytest.fixture(autouse=True)
def _on_todays_code_in_an_empty_folder(today, tmp_path, monkeypatch):
    """For this process, which `cli` runs in, and for those that `daemon` starts."""
    today.require_own(dcg_net.__file__)
    monkeypatch.setenv("PYTHONPATH", today.environment["PYTHONPATH"])
    monkeypatch.chdir(tmp_path)
