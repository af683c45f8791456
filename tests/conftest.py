import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

# Before NumPy loads: spinning BLAS threads would starve the daemons under test.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest_plugins = ["tests.daemons", "tests.commands", "tests.platforms", "tests.proxies"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

# A shell's `&` makes a run ignore Ctrl-C, and so every command that a test sends one to.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

PUBLIC_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_protocol(item):
    """A test that fails on warnings must not get those of what earlier tests have left behind."""
    if item.get_closest_marker("filterwarnings"):
        gc.collect()
    return (yield)


@pytest.fixture
def public_data():
    """The folder of public matrices, grids and topologies, which is no part of the project."""
    if not PUBLIC_DATA.is_dir():
        pytest.skip("the public data is not beside this checkout")
    return PUBLIC_DATA
