"""Running the same snippet on today's code, and on a release from git's history."""

import compileall
import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

FIRST_RELEASE = "56b6808cdb5d8e5269c2c74499fc9fe21be70c9e"
LAST_RELEASE = "0a9f911b9db1cb0a51af2afe3643081ac83aa25a"
TODAY = Path(__file__).resolve().parents[2]

# The answers get the pipe to themselves. Whatever else is printed, by daemons too, goes to stderr.
_OPENING = """
import os
_answers = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)
"""
_ANSWERING = """
import json, sys, dcg_net
print(json.dumps(dcg_net.__file__), file=_answers, flush=True)
for line in sys.stdin:
    print(json.dumps(answer(*json.loads(line))), file=_answers, flush=True)
"""


@contextmanager
def unpacked(commit: str) -> Iterator[Path | None]:
    """The commit's package and examples; or None, with the reason printed, if git lacks them."""
    argv = ["git", "-C", str(TODAY), "archive", "--format=zip", commit, "dcg_net", "examples"]
    try:
        archive = subprocess.run(argv, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"(git cannot unpack the release, {commit[:7]}, so it is left out)")
        archive = b""
    if not archive:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(io.BytesIO(archive)) as files:
        files.extractall(folder)
        yield Path(folder)


@contextmanager
def running(tree: Path, snippet: str) -> Iterator[Callable[..., Any]]:
    """A process on `tree`'s code. Yields the snippet's function `answer`, called through JSON."""
    compileall.compile_dir(tree / "dcg_net", quiet=1)  # as pip would
    path = os.pathsep.join(map(str, (tree, tree / "examples", TODAY / "scripts")))
    environment = {**os.environ, "PYTHONPATH": path, "PYTHONSAFEPATH": "1"}
    argv, pipe = [sys.executable, "-c", _OPENING + snippet + _ANSWERING], subprocess.PIPE
    with subprocess.Popen(argv, stdin=pipe, stdout=pipe, text=True, env=environment) as process:

        def read() -> Any:
            if not (line := process.stdout and process.stdout.readline()):
                raise SystemExit(f"the snippet failed on {tree}")
            return json.loads(line)

        def answer(*arguments: Any) -> Any:
            print(json.dumps(arguments), file=process.stdin, flush=True)
            return read()

        if not (tree / "dcg_net" / "__init__.py").samefile(imported := read()):
            raise SystemExit(f"{imported} was imported in place of the code in {tree}")
        yield answer
