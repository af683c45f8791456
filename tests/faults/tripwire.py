"""`tripwire.py python -m dcg_net ...` runs that command, which stops itself at iteration 50.

So a test can strike in the middle of a solve, however short that is and however busy the machine.
"""

import runpy
import signal
import sys

from dcg_net.solvers.sweep import Sweep

ITERATION = 50


def stops(sweep, squared_norm, original=Sweep.stops):
    verdict = original(sweep, squared_norm)
    if sweep.progress.iterations == ITERATION:
        signal.raise_signal(signal.SIGSTOP)
    return verdict


if __name__ == "__main__":
    Sweep.stops = stops
    sys.argv = sys.argv[3:]
    runpy.run_module("dcg_net", run_name="__main__")
