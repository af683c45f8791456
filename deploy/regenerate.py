"""Print the docker-compose.yml of this checkout: python deploy/regenerate.py >docker-compose.yml"""

import subprocess
import sys
import tempfile
from pathlib import Path

from dcg_net.deploy.compose import demo_compose_file
from dcg_net.deploy.plan import read_members

GENERATE = ["generate", "sensors", "--topology", "weak"]

with tempfile.TemporaryDirectory() as scratch:
    problem = Path(scratch, "problem")
    command = [sys.executable, "-m", "dcg_net", *GENERATE, "--out", str(problem)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    print(demo_compose_file(read_members(problem), GENERATE), end="")
