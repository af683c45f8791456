"""The commands on parts of a QP: generate, split, optimize, agent and collect."""

import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from dcg_net import Block
from dcg_net.agent.part_results import PartResult, read_part_result, write_part_result
from dcg_net.agent.results import write_part
from dcg_net.apps import Solution
from dcg_net.errors import SwarmError
from dcg_net.solvers.result import Result
from tests.files.program_samples import COST, MPS, OSQP, QUADPROG, X
from tests.parts import assert_central, write_generators


@pytest.fixture
def generators(cli, tmp_path):
    return write_generators(tmp_path / "problem")


@pytest.fixture
def by_hand(daemon, generators):
    """Run a daemon for each generator, with its result in the working folder."""

    def run(*options, gas=generators / "gas.mat"):
        def start(name, file, *more):
            words = (str(option).format(name) for option in options)
            return daemon(file, "--agents=2", f"--out={name}.npz", *more, *words)

        coal = start("coal", generators / "coal.npz")
        return coal, start("gas", gas, "--join", coal.address)

    return run


def test_generated_households_get_a_central_solvers_optimum(cli):
    cli.run("generate", "households", "--agents", 3, "--out", "street")
    report = cli.report("optimize", "street", "--relay", "all", "--out", "x.npy")
    assert (report["agents"], report["unknowns"]) == (3, 3 * 48)
    assert_central(Path("street"), np.load("x.npy"), report["cost"])
    assert "one more agent" in cli.refusal("generate", "households", "--agents=2", "--out=street")


@pytest.mark.slow
def test_a_split_file_keeps_its_optimum_and_the_order_of_x(cli):
    savemat("qp.mat", QUADPROG)
    assert "2 parts" in cli.run("split", "qp.mat", "--agents", 2, "--out", "parts").out
    report = cli.report("optimize", "parts", "--out", "x.npy")
    assert_allclose([report["cost"], *np.load("x.npy")], [COST, *X], atol=1e-8)


def test_split_says_what_the_parts_cost_lacks(cli):
    savemat("qp.mat", OSQP | {"r": -7})
    assert "objective is cost -7." in cli.run("split", "qp.mat", "--agents=2", "--out=parts").err


def test_split_takes_a_cost_alone_for_a_linear_system(cli):
    np.savez("system.npz", H=np.eye(2), f=[1, 2])
    cli.run("split", "system.npz", "--rhs=system.npz:f", "--agents=1", "--out=blocks")
    assert Block.load("blocks/agent0.npz").s.tolist() == [1, 2]


@pytest.mark.slow
def test_daemons_save_x_and_the_multipliers_and_collect_joins_them(cli, by_hand):
    for one in by_hand("--relay=all"):
        assert (one.exits(), one.report["cost"]) == (0, pytest.approx(3.375))
    with np.load("gas.npz") as gas:
        assert_allclose([gas[name] for name in ("x", "lam", "z_box")], [[1.5], [-3], [1.5]])
        assert json.loads(str(gas["report"]))["members"] == ["coal", "gas"]
    assert cli.report("collect", ".", "--out", "x.npy")["cost"] == pytest.approx(3.375)
    assert_allclose(np.load("x.npy"), [1.5, 1.5])
    assert "2 variables on 2 agents" in cli.run("collect", ".").out
    cli.run("plot", ".", "--out", "qp.svg")
    assert "converged, cost 3.375" in Path("qp.svg").read_text()


@pytest.mark.slow
def test_a_result_is_a_warm_start_and_max_steps_is_a_limit(cli, by_hand):
    cold = by_hand()[0].report["steps"]
    shutil.copytree(".", "earlier")
    assert by_hand("--x0=earlier/{}.npz")[0].report["steps"] < cold
    assert [one.exits() for one in by_hand("--max-steps=0")] == [1, 1]
    assert cli.report("collect", ".", code=1)["status"] == "max_iterations"


@pytest.mark.slow
def test_a_block_and_a_part_in_one_swarm_are_refused_at_both(by_hand):
    Block([0], [[1]], [1]).save("block.npz")
    for one in by_hand(gas="block.npz"):
        assert one.exits() == 2
        one.logs("cannot mix blocks of a linear system with parts of a QP")


@pytest.mark.slow
def test_a_daemon_that_is_stopped_leaves_a_failure_for_collect(cli, daemon, generators):
    coal = daemon(generators / "coal.npz", "--agents=2", "--out=coal.npz")
    assert coal.address
    cli.run("status", coal.address)
    coal.signal(signal.SIGTERM)
    assert coal.exits() == 3
    assert "SIGTERM" in cli.report("collect", ".", code=3)["message"]


def test_a_part_that_is_infeasible_names_its_arguments_as_its_file_counts(cli, tmp_path):
    report = cli.report("optimize", write_generators(tmp_path / "problem", load=6), code=1)
    assert (report["reason"], report["conflict_agents"]) == ("infeasible", ["coal", "gas"])
    assert {"coal: ub[0]", "gas: ub[1]"} < set(report["conflicts"])


def _long_row(n=300):
    """The row becomes a coupling row. A loose bound and another row take no part."""
    A = np.vstack([np.eye(1, n, 5) - np.eye(1, n, 6), np.ones(n)])
    limits = {"l": [-9, n + 1], "u": [9, n + 2], "lb": -np.ones(n), "ub": np.ones(n)}
    return {"P": np.eye(n), "q": np.zeros(n), "A": A, **limits}


@pytest.mark.parametrize(
    ("arrays", "conflict"),
    [
        (
            {"H": np.eye(4), "f": np.ones(4), "Aeq": [[0, 0, 1, -1], [1, 1, 0, 0]], "beq": [0, 5]}
            | {"A": [[-2, 0, 0, 0], [2, 0, 0, 0]], "b": [9, 2], "ub": [3, 3, 3, 3]},
            ["A row 2", "Aeq row 2", "ub[2]"],
        ),
        pytest.param(
            {
                "P": np.eye(2),
                "q": [1, 1],
                "A": [[1, 1], [0, -1]],
                "l": [0, 1],
                "u": [9, 2],
                "lb": 0,
            },
            ["A row 2", "lb[2]"],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            _long_row(), ["A row 2", *(f"ub[{k}]" for k in range(1, 301))], marks=pytest.mark.slow
        ),
    ],
)
def test_an_infeasible_file_names_its_own_rows_and_bounds(cli, arrays, conflict):
    savemat("qp.mat", arrays)
    assert cli.report("optimize", "qp.mat", "--agents", 2, code=1)["conflicts"] == conflict


@pytest.mark.slow
def test_the_summary_names_the_rows_of_an_infeasible_model(cli):
    rows = "demand: steel + iron >= 10\n spare: steel - iron <= 50\n ore: steel + 2 iron <= 4"
    Path("plan.lp").write_text(f"Minimize\n cost: steel + iron\nSubject To\n {rows}\nEnd\n")
    summary = cli.run("optimize", "plan.lp", "--agents", 2, code=1).out
    assert all(name in summary for name in ("row 'demand'", "row 'ore'", "'iron'"))
    assert "spare" not in summary


@pytest.mark.parametrize(
    "words",
    [
        "optimize problem",
        "solve problem",
        "rank problem",
        "deploy compose problem",
        "deploy kubernetes problem --out k8s",
        "deploy systemd problem a b c --out bundles",
    ],
)
@pytest.mark.parametrize("block", ["wind.npz", "wind.mtx"])
def test_a_folder_with_blocks_and_parts_is_refused(cli, generators, monkeypatch, words, block):
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.setenv("PMI_SIZE", "3")
    Block([0], [[1]], [1]).save(generators / block)
    assert f"{block} is a block of a linear system, but coal.npz" in cli.refusal(*words.split())


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("solve problem", "Use dcg-net optimize"),
        ("optimize blocks", "use dcg-net solve"),
        ("optimize problem --agents 3", "Leave --agents out"),
        ("optimize problem/coal.npz --agents 1", "Give the folder"),
        ("optimize qp.mps", "--agents N"),
        ("optimize problem --out problem/gas.mat", "overwrite the input"),
        ("agent qp.mat --agents 1", "dcg-net split"),
        ("agent problem/coal.npz --agents 1 --x0 long.npy", "the part has 1"),
    ],
)
def test_the_wrong_kind_of_input_gets_its_remedy(cli, generators, words, remedy):
    Path("blocks").mkdir()
    Block([0], [[1]], [1]).save("blocks/north.npz")
    Path("qp.mps").write_text(MPS)
    savemat("qp.mat", OSQP)
    np.save("long.npy", [1, 2])
    assert remedy in cli.refusal(*words.split())


def result(agent, x, variables=None, **labels):
    arrays = dict.fromkeys(("kappa", "lam", "z", "z_box"), np.array([0.1, -np.pi]))
    solution = Solution(
        **arrays,
        x=np.array(x, float),
        indices=np.array([5, 2]),
        status="converged",
        message="",
        cost=1 / 3,
        steps=2,
        iterations=3,
        residuals={"primal": 0.0, "dual": np.nan},
        conflicts=[("ub", 1)],
    )
    places = None if variables is None else np.array(variables)
    return PartResult(solution, places, agent, ["a", "b"], **{"solve_id": "1"} | labels)


def test_a_result_file_reads_back(tmp_path):
    written = result("a", [0.1, 0.2], [3, 1], job="7", base=1)
    read = read_part_result(write_part_result(tmp_path / "a.npz", written))
    np.testing.assert_equal(vars(read.solution), vars(written.solution))
    assert (read.report(), read.variables.tolist()) == (written.report(), [3, 1])


def test_collect_orders_x_by_variables_or_else_by_the_agents_names(cli):
    write_part_result("2.npz", result("a", [1, 2]))
    write_part_result("1.npz", result("b", [3]))
    assert "1 2 3\n" in cli.run("collect", ".").out
    write_part_result("2.npz", result("a", [1, 2], [3, 1]))
    assert "Only some parts" in cli.run("collect", ".").err
    write_part_result("1.npz", result("b", [3], [0]))
    out, err = cli.run("collect", ".")
    assert ("3 2 0 1\n" in out, "Is a part missing?" in err) == (True, True)


def test_collect_refuses_results_that_make_no_whole(cli):
    write_part_result("a.npz", result("a", [1]))
    assert "missing: b" in cli.refusal("collect", ".")
    shutil.copy("a.npz", "b.npz")
    assert "2 results from 1 of 2" in cli.refusal("collect", ".")
    write_part_result("b.npz", result("b", [1], solve_id="2"))
    assert "different solves" in cli.refusal("collect", ".")
    write_part("b.npz", Result(x=np.ones(1), status="converged", message=""))
    assert "b that of a linear system" in cli.refusal("collect", ".")
    write_part_result("b.npz", result("b", [1]))
    failure = PartResult.of_failure(SwarmError("a is lost."), agent="b", block_id="new")
    assert write_part_result("b.npz", failure).name == "b.unconverged.npz"
    assert "came later and failed" in cli.refusal("collect", ".")


@pytest.mark.parametrize(
    "change",
    [
        {"cost": "1"},
        {"conflicts": [["ub"]]},
        {"conflicts": ["ub"]},
        {"members": [1]},
        {"residuals": {"gap": []}},
        {"steps": None},
    ],
)
def test_collect_refuses_a_damaged_report(cli, change):
    arrays = dict(np.load(write_part_result("a.npz", result("a", [1]))))
    np.savez("a.npz", **arrays | {"report": json.dumps(json.loads(str(arrays["report"])) | change)})
    assert "a.npz" in cli.refusal("collect", ".")
