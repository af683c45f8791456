import os
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
from typer.testing import CliRunner

from dcg_net.cli.deploy import app
from tests.deploy.problems import ROOT, run


@pytest.fixture(scope="session")
def tool():
    """Find a program, beside Python or on PATH, or skip the test."""

    def find(name):
        places = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        return shutil.which(name, path=places) or pytest.skip(f"{name} is not installed")

    return find


@pytest.fixture(scope="session", params=[1, 2], ids=["compose1", "compose2"])
def compose(request):
    """The first `docker-compose` on PATH of each generation. The one in Python is Compose 1."""
    for folder in os.get_exec_path():
        if program := shutil.which("docker-compose", path=folder):
            is_first = "docker-compose version 1." in run(program, "version").stdout
            if is_first == (request.param == 1):
                return program
    pytest.skip(f"Compose {request.param} is not on PATH as docker-compose")


@pytest.fixture
def deploy():
    """Run `dcg-net deploy ...` in this process. Its errors are raised."""

    def call(*words):
        result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    return call


@pytest.fixture(scope="session")
def image(tool):
    """The current source as an image, under a name of this run's own."""
    if subprocess.run([tool("docker"), "info"], capture_output=True).returncode:
        pytest.skip("no Docker engine is running")
    if os.geteuid() != 0:
        pytest.skip("debootstrap, which makes the image's base, needs root")
    tool("debootstrap")
    name = f"dcg-net-test:{uuid.uuid4().hex[:12]}"
    run(ROOT / "scripts/offline-image", "--tag", name, timeout=840)
    yield name
    run("docker", "image", "rm", name)
