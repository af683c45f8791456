"""A long life does not make an agent grow."""

import subprocess
import sys

import numpy as np
import pytest

from tests.daemons import WAIT


@pytest.mark.slow
@pytest.mark.parametrize("how", ["Agent", "Swarm", "serve"])
def test_jobs_with_new_matrices_leave_memory_flat(how, pytestconfig):
    command = [sys.executable, "-m", "tests.agent.growth", how]
    output = subprocess.check_output(command, cwd=pytestconfig.rootpath, timeout=3 * WAIT)
    used = np.loadtxt(output.splitlines(), ndmin=2)
    assert len(used) == 30
    # Medians, since a factor may be freed a moment before or after its process is looked at.
    early, late = np.median(used[7:12], axis=0), np.median(used[25:], axis=0)
    assert (late <= 1.1 * early).all(), used // 2**20
