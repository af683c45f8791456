"""Each example runs as its reader would run it, on real daemons."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcg_net import launch
from tests.daemons import WAIT
from tests.optimize.problems import central, chain_of_masses, ipopt

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def run(name, *arguments):
    command = [sys.executable, EXAMPLES / name, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=5 * WAIT)
    assert done.returncode == 0, done.stderr
    return done.stdout


def figure(output, label):
    return float(re.search(rf"{label}[^:]*: (\S+)", output)[1])


@pytest.mark.slow
def test_sensors():
    output = run("sensors.py")
    assert figure(output, "difference from the central") < 1e-6
    assert figure(output, "distance from the true") < 0.02


@pytest.mark.slow
def test_mpc_pushes_the_masses_as_one_central_controller_would(tmp_path):
    import mpc

    logs = np.array([*launch(mpc.mass, mpc.arguments_for(10, 15)).values()])
    for sample in range(mpc.SAMPLES):
        planned = central(chain_of_masses(logs[:, sample, :2].T.ravel(), 15))
        assert_allclose(logs[:, sample, 2], planned[:10], rtol=0, atol=1e-6)
    assert abs(logs[:, :, 2]).max() == mpc.MAX_FORCE
    assert abs(logs[:, -1, :2]).max() < 1e-3
    assert logs[0, :, 3].mean() <= 2.5

    output = run("mpc.py", "--plot", tmp_path / "mpc.png")
    table = np.loadtxt(output.splitlines()[1:9])
    assert_allclose(table[:, 1], abs(logs[:, ::5, 0]).max(axis=0), atol=1e-6)
    assert (tmp_path / "mpc.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_power_flow_costs_what_ipopt_finds(tmp_path):
    import power_flow

    output = run("power_flow.py", "--plot", tmp_path / "flow.png")
    cost = float(re.search(r"converged in .* cost of (\S+)", output)[1])
    assert cost == pytest.approx(
        ipopt(**power_flow.model(**power_flow.built_in_grid()))[0], abs=0.01
    )
    assert (tmp_path / "flow.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("example", "count"), [("pendulums", "--carts"), ("robots", "--robots")])
def test_a_control_example_reports_its_cost_and_draws_its_motion(tmp_path, example, count):
    output = run(f"{example}.py", count, "2", "--plot", tmp_path / "motion.png")
    assert 0 < float(re.search(r"cost is (\S+)\.\n", output)[1]) < 1000
    assert (tmp_path / "motion.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_loop_solves_each_step_for_its_own_blocks_or_reports_it_missed():
    example = runpy.run_path(str(EXAMPLES / "loop.py"))
    names, measure, killed = example["NAMES"], example["measure"], example["KILLED"]

    def direct(step):
        size = 2 * len(names) + 1
        S, s = np.zeros((size, size)), np.zeros(size)
        for block in (measure(name, step) for name in names):
            S[np.ix_(block.indices, block.indices)] += block.S
            s[block.indices] += block.s
        return np.linalg.solve(S, s)

    # A slow rate leaves a loaded machine the time to keep up.
    output = run("loop.py", "--rate", str(min(2, 180 / WAIT)))
    lives = {}
    for restarted, text in enumerate(output.split(f"# {killed} is started again\n")):
        for line in text.splitlines():
            if not line.startswith("#"):
                step, name, outcome, detail = line.split(maxsplit=3)
                assert outcome in ("solved:", "missed:")
                x = np.array(detail.split(), float) if outcome == "solved:" else None
                lives.setdefault((name, restarted and name == killed), []).append((int(step), x))

    assert len(lives) == len(names) + 1
    for (name, _), reports in lives.items():
        steps = [step for step, _ in reports]
        assert steps == list(range(steps[0], steps[-1] + 1)), output
        assert any(x is not None for _, x in reports), output
        for step, x in reports:
            held = measure(name, step).indices
            assert abs(direct(step) - direct(step + 1))[held].max() > 1e-3
            if x is not None:
                assert_allclose(x, direct(step)[held], rtol=0, atol=1e-6)

    (back, _), *_ = returned = lives[killed, True]
    assert min(step for step, x in returned if x is not None) <= back + 3, output
    away = range(lives[killed, False][-1][0] + 2, back)
    while_away = [x for step, x in lives[names[0], False] if step in away]
    assert while_away
    assert all(x is None for x in while_away), output


@pytest.mark.slow
def test_grid_built_in():
    output = run("grid.py")
    assert figure(output, "difference from the central") < 1e-6
    assert figure(output, "distance from the true") < 0.01


def test_grid_meters_follow_kirchhoff_and_their_jacobian_is_right():
    example = runpy.run_path(str(EXAMPLES / "grid.py"))
    z, charging, tap, shunt = 0.02 + 0.1j, 0.04, 1.05 * np.exp(0.1j), np.array([0.3j, 0.1])
    at, Y = example["power_meters"](*map(np.array, ([[0, 1]], [z], [charging], [tap], shunt)))
    x = np.array([0.02, -0.1, 1.03, 0.97])
    V = x[2:] * np.exp(1j * x[:2])
    line = V / [tap, 1]  # an ideal transformer passes power on unchanged
    flows = line * ((line - line[::-1]) / z + 0.5j * charging * line).conj()
    powers = np.r_[flows, flows + abs(V) ** 2 * shunt.conj()]
    h, J = example["readings"](x, at, Y)
    assert_allclose(h[:8] * example["POWER_NOISE"], np.r_[powers.real, powers.imag])
    slopes = [(example["readings"](x + step, at, Y)[0] - h) / 1e-7 for step in 1e-7 * np.eye(4)]
    assert_allclose(J.toarray().T, slopes, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["pglib_opf_case73_ieee_rts.m", "pglib_opf_case118_ieee.m"])
def test_grid_from_a_matpower_case(public_data, case):
    output = run("grid.py", public_data / "grids" / case, "--areas", "4")
    assert "buses in 4 areas" in output
    assert figure(output, "difference from the central") < 1e-6
    assert figure(output, "distance from the true") < 0.02


@pytest.mark.slow
def test_sensors_that_come_and_go_estimate_from_the_members_measurements():
    import come_and_go

    rows = [line.split() for line in run("come_and_go.py").splitlines() if line[0] != "#"]
    assert [len(row[4:]) for row in rows] == [3, 3, 5, 5, 4, 4, 3, 3]
    for step, *rest in rows:
        M, y = zip(*(come_and_go.measure(name, int(step)) for name in rest[3:]), strict=True)
        least_squares = np.linalg.lstsq(np.vstack(M), np.concatenate(y))[0]
        assert_allclose(np.array(rest[:3], float), least_squares, rtol=0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--losses"]])
def test_households_cost_what_ipopt_finds(tmp_path, options):
    output = run("households.py", "--households", "12", "--plot", tmp_path / "day.png", *options)
    ours, central = map(float, re.findall(r"-?\d+\.\d{6}", output))
    assert output.startswith("converged")
    assert ours == pytest.approx(central, rel=1e-6)
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_households_in_cvxpy_cost_what_clarabel_finds(tmp_path):
    output = run("households_cvxpy.py", "--households", "4", "--plot", tmp_path / "day.png")
    ours, central = np.array(re.findall(r"\d+\.\d{6}", output), float).reshape(3, 2).T
    assert output.count("converged") == 3
    assert_allclose(ours, central, rtol=1e-6)
    assert (tmp_path / "day.png").read_bytes().startswith(b"\x89PNG")
