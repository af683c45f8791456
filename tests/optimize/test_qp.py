import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import block_diag

from dcg_net import InputError, launch
from dcg_net.apps import QP, launch_qp, solve_qp
from tests.apps.together import together


def ring(rank=6, softness=0.0):
    """Four agents with six variables, two constraints of their own and four shared ones each."""
    random, parts = np.random.default_rng(0), {}
    for k, name in enumerate("abcd"):
        F, held = (
            random.normal(size=(6, rank if k % 2 else 6)),
            np.arange(-2 * k, 8 - 2 * k) % 8 < 4,
        )
        parts[name] = {
            "B": F @ F.T,
            "c": random.normal(size=6),
            "G": random.normal(size=(2, 6)),
            "e": random.normal(size=2),
            "A": random.normal(size=(8, 6)) * held[:, None],
            "b": random.normal(size=8) * held,
            "D": -softness * np.outer(held, held),
        }
    return parts


def direct(parts):
    """(x, κ, λ) from the whole KKT system."""
    B, c, G, e, A, b, D = ([part[key] for part in parts.values()] for key in "BcGeAbD")
    B, G, A, zero = block_diag(*B), block_diag(*G), np.hstack(A), np.zeros((8, 8))
    K = np.block([[B, G.T, A.T], [G, zero, zero], [A, zero, sum(D)]])
    return np.split(np.linalg.solve(K, np.r_[-np.ravel(c), np.ravel(e), sum(b)]), [24, 32])


def run(parts, **options):
    return together(solve_qp, {name: {"qp": QP(**part)} for name, part in parts.items()}, **options)


def stacked(solutions):
    assert all(solution.converged for solution in solutions.values())
    return np.concatenate([solution.x for solution in solutions.values()])


@pytest.mark.parametrize(("rank", "softness"), [(6, 0), (6, 0.5), (1, 0), (0, 0.5)])
@pytest.mark.slow
def test_daemons_match_a_direct_solve_of_the_kkt_system(rank, softness):
    parts = ring(rank, softness)
    x, kappa, lam = direct(parts)
    solutions = launch_qp({name: QP(**part) for name, part in parts.items()})
    assert_allclose(stacked(solutions), x, rtol=0, atol=1e-6)
    assert_allclose(np.ravel([s.kappa for s in solutions.values()]), kappa, rtol=0, atol=1e-6)
    costs = [
        v @ (p["B"] @ v / 2 + p["c"]) for v, p in zip(x.reshape(4, 6), parts.values(), strict=True)
    ]
    for solution in solutions.values():
        assert_allclose(solution.lam, lam[solution.indices], rtol=0, atol=1e-6)
        assert solution.cost == pytest.approx(sum(costs))
        assert solution.steps == 1


def held_rows_reversed(part):
    rows = np.flatnonzero(part["b"])[::-1]
    return {"indices": rows, "A": part["A"][rows], "b": part["b"][rows], "D": None}


@pytest.mark.parametrize("rank", [6, 1])
@pytest.mark.parametrize(
    "rewrite",
    [
        held_rows_reversed,
        lambda p: {key: sparse.csr_array(p[key]) for key in "BGAD"},
        lambda p: {"G": np.vstack([p["G"], p["G"].sum(0)]), "e": np.r_[p["e"], p["e"].sum()]},
        lambda p: {"A": np.vstack([p["A"], 3 * p["A"]]), "b": np.r_[p["b"], 3 * p["b"]], "D": None},
        lambda p: {"B": p["B"] * 1e12, "c": p["c"] * 1e12},
        lambda p: {"B": p["B"] * 1e-12, "c": p["c"] * 1e-12},
    ],
    ids=["indices", "sparse", "repeated G", "repeated A", "huge cost", "tiny cost"],
)
def test_the_same_problem_written_otherwise_has_the_same_solution(rewrite, rank):
    parts = ring(rank)
    solutions = run({name: part | rewrite(part) for name, part in parts.items()})
    assert_allclose(stacked(solutions), direct(parts)[0], atol=1e-6)


@pytest.mark.parametrize("rank", [6, 1])
def test_new_vectors_and_warm_starts(rank):
    parts = ring(rank)
    changed = {name: part | {key: part[key] * 2 for key in "eb"} for name, part in parts.items()}

    async def thrice(agent):
        qp, new = QP(**parts[agent.name]), changed[agent.name]
        first = await solve_qp(agent, qp)
        second = await solve_qp(agent, qp.with_vectors(e=new["e"], b=new["b"]), start=first)
        return first, second, await solve_qp(agent, qp, start=first)

    results = together(thrice, {name: {} for name in parts})
    for k, expected in enumerate([parts, changed, parts]):
        solutions = {name: result[k] for name, result in results.items()}
        assert_allclose(stacked(solutions), direct(expected)[0], atol=1e-6)
    assert results["a"][2].steps == 0


def test_a_solution_at_zero_is_recognized():
    parts = {"a": {"B": 0.3, "c": 0.7, "A": 1}, "b": {"B": 1.1, "c": -0.7, "A": -1}}
    assert_allclose(stacked(run(parts)), 0, atol=1e-14)


@pytest.mark.parametrize(
    ("a", "b", "status"),
    [
        ({"B": 0, "c": 1, "A": 1}, {"B": 0, "A": -1}, "stagnated"),
        ({"B": [[1, -1], [-1, 1]], "c": [1, -0.999], "A": [1, -1]}, {"B": 1, "A": 1}, "stagnated"),
        ({"B": 1, "G": 1, "e": 1, "A": 1}, {"B": 1, "G": 1, "e": 2, "A": -1}, "inconsistent"),
        ({"B": 1, "A": [[1], [1]], "b": [1, 2]}, {"B": 1, "A": [[1], [1]]}, "inconsistent"),
    ],
    ids=["unbounded", "barely unbounded", "against local constraints", "against each other"],
)
def test_a_problem_with_no_solution_does_not_converge(a, b, status):
    assert {solution.status for solution in run({"a": a, "b": b}).values()} == {status}


def test_the_solvers_iteration_limit_ends_the_solve():
    assert run(ring(), max_iterations=1)["a"].status == "max_iterations"


@pytest.mark.parametrize(
    ("part", "cause"),
    [
        ({"B": -1, "A": 1}, "south: B has negative curvature"),
        (
            {"B": 1, "G": [[1], [1]], "e": [1, 2], "A": 1},
            "south: its constraints Gx = e contradict",
        ),
    ],
)
@pytest.mark.slow
def test_an_unusable_local_problem_is_refused_by_name(part, cause):
    with pytest.raises(InputError, match=cause):
        launch_qp({"north": QP(B=1, A=1), "south": QP(**part)})


@pytest.mark.parametrize(
    ("part", "cause"),
    [
        ({"B": [[1, 1], [0, 1]]}, r"B is not symmetric: B\[0,1\]"),
        ({"B": 1, "c": [1, 2]}, "c has 2 entries, but must have 1"),
        ({"B": 1, "A": [[1, 2]]}, "A has 2 columns"),
        ({"B": 1, "A": 1, "indices": [3, 4]}, "2 indices but A has 1"),
        ({"B": 1, "A": 1, "D": 1}, "negative semi-definite"),
        ({"B": 1, "e": 1}, "e needs G"),
        ({"B": 1, "b": 1}, "b needs A"),
        ({"B": 1, "G": [[np.nan]]}, "G holds nan"),
    ],
)
def test_bad_arrays_are_refused(part, cause):
    with pytest.raises(InputError, match=cause):
        QP(**part)


def test_a_new_b_is_never_dropped():
    with pytest.raises(InputError, match="does not hold"):
        QP(B=1, A=[[1], [0]]).with_vectors(b=[0, 1])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [({"qp": {"B": 1}}, "takes a QP, not a dict"), ({"start": {"x": 0}}, "earlier Solution")],
)
def test_arguments_of_another_kind_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        together(solve_qp, {"a": {"qp": QP(B=1)} | arguments})
    with pytest.raises(InputError, match="a dict from each agent's name"):
        launch_qp([QP(B=1)])


class Plant(QP):
    def __init__(self, **arrays):
        self._log = print
        super().__init__(**arrays)
        self.log = print


async def dispatch(agent, qp, load):
    return await solve_qp(agent, qp.with_vectors(b=[0, load]))


@pytest.mark.slow
def test_qps_and_solutions_travel_to_and_from_a_launched_program():
    parts = {"coal": (Plant(B=2, A=[[0], [1]]), 3), "gas": (QP(B=1, A=[[0], [1]]), 0)}
    solutions = launch(dispatch, {k: {"qp": qp, "load": load} for k, (qp, load) in parts.items()})
    assert solutions["coal"].converged
    assert_allclose([solutions["coal"].x, solutions["gas"].x], [[1], [2]])


@pytest.mark.slow
def test_couplings_of_unequal_height_are_remarked_on(caplog):
    parts = {"a": QP(B=np.eye(2), A=np.eye(2), b=[3, 4]), "b": QP(B=1, A=1)}
    assert_allclose(launch_qp(parts, patience=90)["a"].x, [1.5, 4])
    assert "A has 1 row at b, but 2 at a" in caplog.text
