"""What pip would install on another platform, from wheels alone.

pip's --platform picks the target's wheels, but evaluates markers for the machine that it runs on.
So pip follows no dependency here: they are read from its report, with the target's markers.
"""

import json
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name


class Platform(NamedTuple):
    sys_platform: str
    platform_system: str
    platform_machine: str
    tags: list[str]


def linux(machine):
    """With Debian 12's C library."""
    tags = [f"manylinux_2_{minor}_{machine}" for minor in range(36, 16, -1)]
    return Platform("linux", "Linux", machine, [*tags, f"manylinux2014_{machine}"])


PLATFORMS = {
    "linux-x86-64": linux("x86_64"),
    "linux-arm64": linux("aarch64"),
    "macos-x86-64": Platform("darwin", "Darwin", "x86_64", ["macosx_14_0_x86_64"]),
    "macos-arm64": Platform("darwin", "Darwin", "arm64", ["macosx_14_0_arm64"]),
    "windows-x86-64": Platform("win32", "Windows", "AMD64", ["win_amd64"]),
}


class NoWheel(Exception):
    pass


def applying(lines, platform, python, extras=()):
    """The requirements whose markers hold there, without them."""
    markers = platform._asdict() | {
        "os_name": "nt" if platform.sys_platform == "win32" else "posix",
        "python_version": python,
        "python_full_version": f"{python}.0",
        "implementation_version": f"{python}.0",
    }
    del markers["tags"]
    found = set()
    for wanted in map(Requirement, lines):
        marker, wanted.marker = wanted.marker, None
        if not marker or any(marker.evaluate(markers | {"extra": e}) for e in ("", *extras)):
            found.add(wanted)
    return found


def resolve(lines, platform, python):
    """Each package's version, for the requirements in `lines` and all that they lead to."""
    wanted, chosen = applying(lines, platform, python), {}
    pending = wanted
    while pending:
        wanted |= pending
        names = set(map(_name, pending))
        for package in _dry_run([r for r in wanted if _name(r) in names], platform, python):
            chosen[canonicalize_name(package["name"])] = package
        pending = set()
        for requirement in wanted:
            needs = chosen[_name(requirement)].get("requires_dist", [])
            pending |= applying(needs, platform, python, requirement.extras) - wanted
        wanted |= {r for r in pending if _is_met(r, chosen)}
        pending -= wanted
    return {name: package["version"] for name, package in chosen.items()}


def _name(requirement):
    return canonicalize_name(requirement.name)


def _is_met(requirement, chosen):
    package = chosen.get(_name(requirement))
    return package and not requirement.extras and package["version"] in requirement.specifier


def _pip(platform, python):
    argv = [sys.executable, "-m", "pip", "install", "--only-binary=:all:", "--no-deps", "--quiet"]
    return [*argv, f"--python-version={python}", *(f"--platform={tag}" for tag in platform.tags)]


def _dry_run(requirements, platform, python):
    argv = [*_pip(platform, python), "--dry-run", "--ignore-installed"]
    argv += ["--report", "-", "--target", "unused"]
    done = subprocess.run([*argv, *sorted(map(str, requirements))], capture_output=True, text=True)
    if "No matching distribution" in done.stderr:
        raise NoWheel(done.stderr)
    assert done.returncode == 0, done.stderr
    return [entry["metadata"] for entry in json.loads(done.stdout)["install"]]


def install(platform, python, folder):
    """Put there the libraries that a plain install of dcg-net gets on that platform."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    pins = map("==".join, resolve(project["dependencies"], platform, python).items())
    subprocess.run([*_pip(platform, python), "--target", folder, *pins], check=True)


if __name__ == "__main__":
    install(PLATFORMS[sys.argv[1]], *sys.argv[2:])
