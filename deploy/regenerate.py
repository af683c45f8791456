"""Print one of this checkout's Compose files.

python deploy/regenerate.py >docker-compose.yml
python deploy/regenerate.py households >docker-compose.households.yml
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from dcg_net.deploy.compose import demo_compose_file
from dcg_net.deploy.plan import read_members

EXAMPLES = {
    "sensors": ("--topology weak", "The paper's ten sensors: docker-compose up"),
    "households": (
        "--agents 10",
        "A QP of ten households: docker-compose -f docker-compose.households.yml up",
    ),
}

example = sys.argv[1] if sys.argv[1:] else "sensors"
options, title = EXAMPLES[example]
generate = ["generate", example, *options.split()]
with tempfile.TemporaryDirectory() as scratch:
    problem = Path(scratch, "problem")
    command = [sys.executable, "-m", "dcg_net", *generate, "--out", str(problem)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    print(demo_compose_file(read_members(problem), generate, title), end="")
