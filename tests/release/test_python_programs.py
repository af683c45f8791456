"""The Python programs of a release's manual and examples give the right answers today."""

import re
import runpy
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from dcg_net import Block
from dcg_net.apps import sensor_problem
from tests.daemons import WAIT
from tests.release.history import only, since
from tests.release.problem import assemble, contents

pytestmark = pytest.mark.slow

NUMBER = r"-?\d+\.\d*(?:e[-+]\d+)?"


def numbers(text):
    return [float(word) for word in re.findall(NUMBER, text)]


def require_alike(printed, shown, atol):
    """The same words, and the same numbers to a tolerance."""
    words = [re.sub(r"\s", "", re.sub(NUMBER, "#", text)) for text in (printed, shown)]
    assert words[0] == words[1], printed
    assert_allclose(numbers(printed), numbers(shown), rtol=0, atol=atol)


def require_as_commented(printed, code):
    """What each `print` gives stands in a comment, at the end of its line or below it."""
    lines = re.findall(r"^ *print\(.*?\)(?:  |\n *)# (.*)$", code, re.M)
    assert len(lines) == code.count("print(") > 0
    require_alike(printed, "\n".join(lines), atol=1e-6)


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


@pytest.fixture
def example(release, today):
    """Gives what one of the release's examples prints on today's code."""
    return lambda name, *arguments: today.script(release.tree / "examples" / name, *arguments)


def test_the_readme_prints_what_it_says(release, run):
    code = "\n".join(release.examples("README.md", "python"))
    require_as_commented(run(code), code)


@since(2)
@pytest.mark.parametrize("page", ["optimization.md", "membership.md"])
def test_a_pages_programs_print_what_they_say(release, run, page):
    programs = release.examples(f"docs/{page}", "python")
    assert programs
    for code in programs:
        require_as_commented(run(code), code)


@since(2)
def test_the_tutorial_prints_what_it_shows(release, today, reserve):
    """Its three machines are three addresses on loopback. A figure may round the other way."""
    (program,), (shown,), (local, certificates, machines) = (
        release.examples("docs/tutorial.md", language) for language in ("python", "text", "sh")
    )
    Path("rooms.py").write_text(program, encoding="utf-8")
    require_alike(today.run("sh", "-ec", local)[0], shown, atol=0.011)

    today.run("sh", "-ec", certificates)
    lines = {line.split()[-1]: line for line in machines.splitlines()}
    addresses = {name: reserve() for name in lines}
    assert program.count("0.0.0.0") == program.count("0.0.0.0:7001") == 1

    def machine(name):
        own = program.replace("0.0.0.0:7001", addresses[name])
        Path(f"{name}.py").write_text(own, encoding="utf-8")
        line = lines[name].replace("north.example:7001", addresses["north"])
        return today.run("sh", "-ec", line.replace("rooms.py", f"{name}.py"))[0]

    with ThreadPoolExecutor() as pool:
        require_alike("".join(pool.map(machine, lines)), shown, atol=0.011)


def test_the_api_page_gets_its_answers(release, run):
    """The page asserts its other answers itself."""
    output = run(*release.examples("docs/api.md", "python"), "print(mine.x, theirs.x)")
    assert_allclose(numbers(output), [1, 1, 1, 1], atol=1e-6)


def test_the_files_page_writes_a_block(release):
    (code,) = release.examples("docs/files.md", "python")
    if release.number == 1:  # its page takes these two for granted
        code = f"import numpy, os; os.mkdir('problem')\n{code}"
    exec(code, {})
    block = Block.load("problem/north.npz")
    assert (block.name, block.indices.tolist(), block.s.tolist()) == ("north", [0, 1], [1, 0])
    assert_allclose(block.S @ np.eye(2), [[2, -1], [-1, 1]])


@only(1)
def test_the_quadratic_program_finds_its_optimum(release, run):
    """Coal and gas add up to 3, at equal marginal costs: 2·coal = gas = −λ."""
    code, _ = release.examples("docs/optimization.md", "python")
    assert_allclose(numbers(run(code)), [1, 2, -2], atol=1e-6)


@only(1)
def test_the_nonlinear_program_finds_its_optimum(release, run):
    def points(height):
        width = np.sqrt(1 - height**2)
        return np.array([-width, height, width, height])

    best = minimize_scalar(lambda h: np.sum((points(h) - [-2, 1, 1, 2]) ** 2), bounds=(0, 1))
    _, code = release.examples("docs/optimization.md", "python")
    output = run(code)
    assert output.count("'converged'") == 2
    assert_allclose(numbers(output), points(best.x), atol=1e-4)


def test_the_papers_figures_are_right(release):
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


def test_the_sensors_page_estimates_both_parameters(release, run):
    """The page shows the body of a coroutine. Each sensor measures one of two parameters."""
    (body,) = release.examples("docs/sensors.md", "py(?:thon)?")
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


def test_the_sensors_example_agrees_with_least_squares(example):
    *theta, _, difference = numbers(example("sensors.py"))
    assert_allclose(theta, least_squares(sensor_problem("weak", measurements=3)), atol=1e-4)
    assert difference < 1e-6


def test_the_grid_example_agrees_with_scipy(example):
    """It compares itself with SciPy's estimate."""
    from_truth, from_scipy = numbers(example("grid.py"))
    assert from_truth < 0.01
    assert from_scipy < 1e-6


@only(1)
def test_the_mpc_example_without_limits_agrees_with_lqr(release, run_file):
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


@since(2)
def test_the_mpc_example_moves_the_masses_as_it_did(release, example):
    """Each plan is unique, so the masses must move as they did. The last column counts steps."""
    outputs = example("mpc.py"), release.script(release.tree / "examples/mpc.py", "--plot=old.png")
    new, old = (np.loadtxt(output.splitlines()[1:9]) for output in outputs)
    assert old[:, 3].max() == 0.5  # the limit on the force matters
    assert_allclose(new[:, :2], old[:, :2], rtol=0, atol=1e-5)
    assert_allclose(new[:, 2:4], old[:, 2:4], rtol=0, atol=1.1e-4)  # printed with four decimals
    assert Path("mpc.png").exists()


@since(2)
def test_the_power_flow_example_finds_the_least_cost(example):
    output = example("power_flow.py")
    cost = re.search(r"^converged in \d+ steps, at a cost of (\S+)", output)[1]
    assert float(cost) == pytest.approx(9813.83, abs=0.02)  # IPOPT's, for the whole grid
    assert Path("power_flow.png").exists()


@since(2)
def test_the_robots_example_keeps_the_robots_apart(example):
    """It has several local minima, and none of them is promised."""
    cost, nearest = numbers(example("robots.py").splitlines()[0])
    straight = 4 * 4**2 / 19  # four robots, each over a distance of 4 in 19 moves
    assert straight < cost < 1.1 * straight
    assert nearest == pytest.approx(0.8, abs=1e-5)
    assert Path("robots.png").exists()


@since(2)
def test_the_loop_example_solves_again_after_a_restart(release, example):
    """Any step may be missed. One that is solved has the answer to that step's blocks."""
    names = runpy.run_path(str(release.tree / "examples/loop.py"))
    output = example("loop.py", "--rate", min(2, 180 / WAIT))  # slow, for a loaded machine
    solved = re.findall(r"^ *(\d+) (\w+) +solved: (.*)", output, re.M)
    assert {name for _, name, _ in solved} == set(names["NAMES"])
    assert "south solved" in output.partition("is started again")[2], output
    for step, name, x in solved:
        blocks = {one: names["measure"](one, int(step)) for one in names["NAMES"]}
        S, s = assemble(map(contents, blocks.values()))
        assert_allclose(numbers(x), np.linalg.solve(S, s)[blocks[name].indices], atol=1e-6)


@since(2)
def test_the_come_and_go_example_follows_its_members(release, example):
    measure = runpy.run_path(str(release.tree / "examples/come_and_go.py"))["measure"]
    rows = [line.split() for line in example("come_and_go.py").splitlines() if line[0] != "#"]
    assert [len(row[4:]) for row in rows] == [3, 3, 5, 5, 4, 4, 3, 3]
    for step, *rest in rows:
        M, y = zip(*(measure(name, int(step)) for name in rest[3:]), strict=True)
        theta = np.linalg.lstsq(np.vstack(M), np.concatenate(y))[0]
        assert_allclose(np.array(rest[:3], float), theta, atol=1e-6)
