"""`tripwire.py python -m dcg_net ...` runs that command, which stops itself at iteration 50.

So a test can strike in the middle of a solve, however short that is and however busy the machine.
"""

import runpy
import signal
import sys

from dcg_net.solvers.restart_cycle import RestartCycle

ITERATION = 50


def stops(cycle, squared_norm, original=RestartCycle.stops):
    verdict = original(cycle, squared_norm)
    if cycle.progress.iterations == ITERATION:
        signal.raise_signal(signal.SIGSTOP)
    return verdict


if __name__ == "__main__":
    RestartCycle.stops = stops
    sys.argv = sys.argv[3:]
    runpy.run_module("dcg_net", run_name="__main__")
