"""`factoring.py python -m dcg_net ...` runs that command, whose sparse factorization never ends.

It is SciPy's own, made again and again, so whatever ends the process finds it in compiled code.
"""

import runpy
import sys

from dcg_net.solvers.preconditioners import superlu


def for_ever(*arguments, splu=superlu.splu, **options):
    print("Factoring", file=sys.stderr, flush=True)
    while True:
        splu(*arguments, **options)


if __name__ == "__main__":
    superlu.splu = for_ever
    sys.argv = sys.argv[3:]
    runpy.run_module("dcg_net", run_name="__main__")
