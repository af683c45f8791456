"""dcg-net: the process, and errors as exit codes."""

import errno
import os
import sys
from contextlib import suppress

from dcg_net.cli import health
from dcg_net.cli.logs import show_warnings, tell
from dcg_net.errors import DcgError, SwarmError

CRASHED = 70
"""EX_SOFTWARE."""


def main() -> None:
    # Before NumPy loads. BLAS threads that spin would starve the other daemons of a machine.
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    show_warnings()
    try:
        _run()
    except SystemExit as ending:
        # The interpreter cannot end before a factorization has, and nobody wants this one's.
        workers = sys.modules.get("dcg_net.net.workers")
        if workers and workers.is_computing() and isinstance(ending.code, int):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(ending.code)
        raise
    except Exception as error:
        # Python's own 1 means "did not converge" here, after which nothing restarts a daemon.
        sys.excepthook(type(error), error, error.__traceback__)
        sys.exit(CRASHED)


def _run() -> None:
    try:
        if sys.argv[1:2] == ["status"] and (plain := health.plain_arguments(sys.argv[2:])):
            health.check(**plain)
            sys.exit(0)
        from dcg_net.cli.commands import build_app

        try:
            build_app(*sys.argv[1:2])(prog_name="dcg-net")
        finally:
            with suppress(BrokenPipeError):
                print(end="", flush=True)
    except KeyboardInterrupt:
        sys.exit(130)
    except DcgError as error:
        tell(str(error))
        sys.exit(3 if isinstance(error, SwarmError) else 2)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        cause = f"the output cannot be written: {error.strerror}"
        print(f"dcg-net: {cause}. Make room, or choose another place.", file=sys.stderr, flush=True)
        os._exit(2)  # the interpreter would try to write it again
    except MemoryError as error:
        print(f"dcg-net: the problem does not fit in memory. {error}", file=sys.stderr)
        sys.exit(2)
