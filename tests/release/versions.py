"""Running processes on the code of one source tree: a release's, or today's."""

import contextlib
import json
import os
import re
import signal
import sys
from pathlib import Path
from subprocess import PIPE, Popen

from tests.daemons import COMMAND, WAIT

ROOT = Path(__file__).resolve().parents[2]
INSIDE = Path(__file__).with_name("inside")
"""Scripts that run in a process of the version under test."""


class Version:
    """A tree that comes first on the path. Building a wheel of it would need the network."""

    def __init__(self, tree, number=None):
        self.tree, self.number = tree, number
        self.environment = {
            **os.environ,
            "PYTHONPATH": str(tree),
            "PYTHONSAFEPATH": "1",  # or a dcg_net in the working folder would come before it
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        }
        self.require_own(self.python("-c", "import dcg_net; print(dcg_net.__file__)").strip())

    def require_own(self, file):
        own = self.tree / "dcg_net" / "__init__.py"
        assert own.samefile(file), f"{file} was imported in place of {own}"

    def examples(self, page, language):
        text = (self.tree / page).read_text(encoding="utf-8")
        return re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)

    def run(self, *argv, code=0):
        """Return standard output and standard error."""
        options = {"stdout": PIPE, "stderr": PIPE, "text": True, "env": self.environment}
        with Popen(list(map(str, argv)), start_new_session=True, **options) as process:
            try:
                out, err = process.communicate(timeout=3 * WAIT)
            except BaseException:
                # The whole group, since a shell may have left daemons in the background.
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                raise
        assert process.returncode == code, f"{argv} exited {process.returncode}:\n{out}{err}"
        return out, err

    def python(self, *arguments):
        return self.run(sys.executable, *arguments)[0]

    def script(self, file, *arguments):
        """With its own folder on the path, as its users have it."""
        path = f"PYTHONPATH={self.tree}{os.pathsep}{Path(file).parent}"
        return self.run("env", path, sys.executable, file, *arguments)[0]

    def ask(self, script, *arguments):
        """What a script in `inside` prints, as JSON."""
        return json.loads(self.python(INSIDE / script, *arguments))

    def command(self, *arguments, code=0):
        return self.run(*COMMAND, *arguments, code=code)

    def commands(self, *lines, codes=None):
        """Run command lines in one process, which loads SciPy once, and return what each prints."""
        endings = self.ask("commands.py", *lines)
        wanted = codes or [0] * len(lines)
        for line, code, ending in zip(lines, wanted, endings, strict=True):
            assert ending["code"] == code, f"{line}: {ending}"
        return [ending["out"] for ending in endings]
