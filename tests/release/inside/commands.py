"""Run each argument as a dcg-net command line, and print how each ended."""

import contextlib
import io
import json
import runpy
import shlex
import sys


def run(line):
    sys.argv = ["dcg-net", *shlex.split(line)]
    out, err, code = io.StringIO(), io.StringIO(), 0
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            runpy.run_module("dcg_net", run_name="__main__")
        except SystemExit as ending:
            code = ending.code
    return {"code": code, "out": out.getvalue(), "err": err.getvalue()}


if __name__ == "__main__":
    print(json.dumps([run(line) for line in sys.argv[1:]]))
