"""The manual's examples run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from dcg_net import Block, Client
from tests.daemons import WAIT

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)


def run(argv, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": {**os.environ, "PATH": path}, "timeout": 3 * WAIT}
    done = subprocess.run(argv, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(pytest.param(f"docs/{p}.md", marks=pytest.mark.slow) for p in ("api", "optimization")),
    ],
)
def test_python_examples(page, tmp_path):
    scripts = examples(page, "python")
    assert scripts
    for code in scripts if "__main__" in scripts[-1] else ["\n".join(scripts)]:
        (tmp_path / "example.py").write_text(code)
        run([sys.executable, "example.py"], tmp_path)


@pytest.mark.slow
def test_the_clients_loop(daemon):
    """It is marked `py`, not `python`, since it needs daemons that are running already."""
    (code,) = examples("docs/api.md", "py")
    north = daemon("--serve", "--name", "north", "--agents", 2)
    south = daemon("--serve", "--name", "south", "--agents", 2, "--join", north.address)
    blocks = {
        north.address: Block([0, 1], [[2, -1], [-1, 1]], [1, 0]),
        south.address: Block([1, 2], [[1, -1], [-1, 2]], [0, 1]),
    }

    def program(address):
        exec(code.replace("127.0.0.1:7001", address), {"block": blocks[address]})
        with Client(address) as client:
            return client.fetch("step-2").x

    with ThreadPoolExecutor() as pool:
        assert_allclose(list(pool.map(program, blocks)), 2)


@pytest.mark.slow
def test_the_readmes_commands(tmp_path):
    """All of the blocks that use only dcg-net: not those that install it, or need Docker."""
    scripts = [text for text in examples("README.md", "sh") if text.startswith("dcg-net")]
    assert run(["sh", "-ec", "\n".join(scripts)], tmp_path).count("Converged in") >= 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
