"""Print what the image needs, one requirement a line: requirements.py PYPROJECT [--build]."""

import sys
import tomllib

with open(sys.argv[1], "rb") as file:
    settings = tomllib.load(file)
project = settings["project"]
print(*project["dependencies"], *project["optional-dependencies"]["metrics"], sep="\n")
if "--build" in sys.argv[2:]:
    print(*settings["build-system"]["requires"], sep="\n")
