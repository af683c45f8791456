"""The command works where users install it, away from the checkout."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]


def test_the_demo_runs_from_a_wheel_and_from_a_git_url(tmp_path, pytestconfig):
    root, tools = pytestconfig.rootpath, tmp_path / "venv" / "bin"
    if not ((root / ".git").exists() and shutil.which("git")):
        pytest.skip("this is not a git checkout")

    def run(*argv):
        done = subprocess.run(argv, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, root)
    run(sys.executable, "-m", "venv", "venv")
    for source in (next(tmp_path.glob("*.whl")), f"git+{root.as_uri()}"):
        run(tools / "pip", "install", source)
        report = json.loads(run(tools / "dcg-net", "demo", "--json"))
        np.testing.assert_allclose(report["theta"], report["central"], atol=1e-6)
        assert list(tmp_path.glob("venv/lib/*/site-packages/dcg_net/py.typed"))
        run(tools / "pip", "uninstall", "--yes", "dcg-net")
