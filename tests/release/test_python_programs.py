"""The Python programs of the release's manual and examples give the right answers today."""

import re
import runpy
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from dcg_net import Block
from dcg_net.apps import sensor_problem

pytestmark = pytest.mark.slow


def numbers(text):
    return [float(word) for word in re.findall(r"-?\d+\.\d*(?:e[-+]\d+)?", text)]


def least_squares(problem):
    return np.linalg.lstsq(*map(np.concatenate, zip(*problem.data.values(), strict=True)))[0]


@pytest.fixture
def run_file(capsys, monkeypatch):
    """Gives what a script prints. It runs in this process, which saves starting Python."""

    def run_file(file):
        monkeypatch.setattr(sys, "argv", [str(file)])
        runpy.run_path(str(file), run_name="__main__")
        return capsys.readouterr().out

    return run_file


@pytest.fixture
def run(run_file, tmp_path):
    def run(*pieces):
        (tmp_path / "example.py").write_text("\n".join(pieces), encoding="utf-8")
        return run_file(tmp_path / "example.py")

    return run


def test_the_readme(release, run):
    output = run(*release.examples("README.md", "python"))
    assert output.startswith("converged")
    assert_allclose(numbers(output), [1, 1, 1], atol=1e-6)


def test_the_api_page(release, run):
    """The page asserts its other answers itself."""
    output = run(*release.examples("docs/api.md", "python"), "print(mine.x, theirs.x)")
    assert_allclose(numbers(output), [1, 1, 1, 1], atol=1e-6)


def test_the_files_page(release):
    (code,) = release.examples("docs/files.md", "python")
    Path("problem").mkdir()
    exec(code, {"numpy": np})
    block = Block.load("problem/north.npz")
    assert (block.name, block.indices.tolist(), block.s.tolist()) == ("north", [0, 1], [1, 0])
    assert_allclose(block.S @ np.eye(2), [[2, -1], [-1, 1]])


def test_the_quadratic_program(release, run):
    """Coal and gas add up to 3, at equal marginal costs: 2·coal = gas = −λ."""
    code, _ = release.examples("docs/optimization.md", "python")
    assert_allclose(numbers(run(code)), [1, 2, -2], atol=1e-6)


def test_the_nonlinear_program(release, run):
    def points(height):
        width = np.sqrt(1 - height**2)
        return np.array([-width, height, width, height])

    best = minimize_scalar(lambda h: np.sum((points(h) - [-2, 1, 1, 2]) ** 2), bounds=(0, 1))
    _, code = release.examples("docs/optimization.md", "python")
    output = run(code)
    assert output.count("'converged'") == 2
    assert_allclose(numbers(output), points(best.x), atol=1e-4)


def test_the_papers_figures(release):
    (code,) = release.examples("docs/paper.md", "python")
    names = {}
    exec(code, names)
    figures, S = names["figures"], np.zeros((250, 250))
    for block in sensor_problem("strong", measurements=50).blocks():
        S[np.ix_(block.indices, block.indices)] += block.S
    values = np.linalg.eigvalsh(S)[-90:]  # ten parameters for each edge of a spanning tree
    kappa = values[-1] / values[0]
    rate = (np.sqrt(kappa) - 1) / (np.sqrt(kappa) + 1)
    assert (figures.step_limit, f"{figures.kappa:.1e}") == (90, "2.6e+02")  # as the page says
    assert_allclose(
        [figures.kappa, figures.rate, figures.bound(40)], [kappa, rate, np.sqrt(2 * rate**39)]
    )


def test_the_sensors_page(release, run):
    """The page shows the body of a coroutine. Each sensor measures one of two parameters."""
    (body,) = release.examples("docs/sensors.md", "python")
    output = run(
        "from dcg_net import launch",
        "async def sensor(agent, M, y):",
        textwrap.indent(body, "    "),
        "    return estimate.theta",
        "if __name__ == '__main__':",
        "    data = {'north': {'M': [[2, 0]], 'y': [6]}, 'south': {'M': [[0, 4]], 'y': [-2]}}",
        "    print(*launch(sensor, data).values())",
    )
    assert_allclose(numbers(output), [3, -0.5, 3, -0.5], atol=1e-6)


def test_the_sensors_example(release, run_file):
    *theta, _, difference = numbers(run_file(release.tree / "examples/sensors.py"))
    assert_allclose(theta, least_squares(sensor_problem("weak", measurements=3)), atol=1e-4)
    assert difference < 1e-6


def test_the_grid_example(release, run_file):
    """It compares itself with SciPy's estimate."""
    from_truth, from_scipy = numbers(run_file(release.tree / "examples/grid.py"))
    assert from_truth < 0.01
    assert from_scipy < 1e-6


def test_the_mpc_example(release, run_file):
    """With no inequalities, MPC is finite-horizon LQR, which Riccati's recursion gives."""
    file = release.tree / "examples/mpc.py"
    example = runpy.run_path(str(file))
    n, dt = len(example["START"]), example["DT"]
    stretch = np.diff(np.eye(n), axis=0)
    kick = np.hstack([-dt * example["SPRING"] * stretch.T @ stretch, np.eye(n)])
    F = np.vstack([np.eye(n, 2 * n) + dt * kick, kick])
    H = np.vstack([dt * dt * np.eye(n), dt * np.eye(n)])
    P = np.eye(2 * n)
    for _ in range(example["HORIZON"] - 1):
        gain = np.linalg.solve(example["EFFORT"] * np.eye(n) + H.T @ P @ H, H.T @ P @ F)
        P = np.eye(2 * n) + F.T @ P @ (F - H @ gain)

    table = np.loadtxt(run_file(file).splitlines(), skiprows=1)
    assert len(table) == 8
    for time, *positions in table:
        state = np.linalg.matrix_power(F - H @ gain, round(time / dt))[:n, :n] @ example["START"]
        assert_allclose(positions, state, rtol=0, atol=1e-6)
