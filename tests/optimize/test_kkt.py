"""Newton's system over three agents, against one dense solve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from dcg_net.optimize.communicator import Communicator
from dcg_net.optimize.formulation.layout import Layout, Links
from dcg_net.optimize.kkt.factor import LocalFactor
from dcg_net.optimize.kkt.pattern import KKTMatrix
from dcg_net.optimize.kkt.refinement import refine
from dcg_net.optimize.kkt.shared import SharedSolver
from dcg_net.optimize.kkt.system import KKTSystem, Regularization
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.reduction import Nothing
from dcg_net.solvers.task import Progress
from tests.solvers.memory import connect, run_together

RING = {"a": [0, 1], "b": [1, 2], "c": [2, 0]}
SIZES = pytest.mark.parametrize("variables", [8, 300], ids=["dense", "sparse"])


def own_matrix(seed, variables, curvature=1.0):
    """Its first two variables are shared, and its last nodes are rows."""
    random, rows = np.random.default_rng(seed), variables // 4
    H = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(variables,) * 2)
    J = sparse.eye_array(rows, variables, k=2) + sparse.random_array(
        (rows, variables), density=2 / variables, random_state=random
    )
    return sparse.block_array([[curvature * H, J.T], [J, None]], format="csr")


def solve(matrices, variables, relay):
    """Return each agent's step for a right-hand side of ones, or None, and the norm of that."""

    async def agent(net, M):
        comm, shared, two = Communicator(net, Progress(), 0), SharedSolver(), np.arange(2)
        indices, size = np.array(RING[net.overlap.name]), M.shape[0]
        exact = int(await comm.max(net.tree.relay))
        await shared.choose(comm, indices, SolverOptions(relay=relay), exact, attempt=1)
        assert bool(shared.tree) == bool(relay)
        weights, is_row = np.where(np.arange(size) < 2, 0.5, 1), np.arange(size) >= variables
        layout = Layout(is_row, weights, Links(two, two), indices, two[:0], False)
        matrix, rhs = KKTMatrix.of(M, two), np.ones(size)
        usual = Regularization.usual(layout, matrix)
        system = KKTSystem(shared, layout, matrix, 0 * rhs, np.zeros(size, bool), usual)
        begun, _ = await system.begin(comm, [rhs, 2 * rhs], watched=rhs)
        if (step := await begun.finish(comm, [0.5, 0.25], 1e-13)) is not None:
            step = (await refine(comm, system, rhs, step, lambda s: (s, Nothing()), 1e-13)).step
        return step, begun.norm

    nets = connect({name: np.array(held) for name, held in RING.items()})
    return zip(*run_together(nets, list(map(agent, nets, matrices))), strict=True)


def dense_steps(matrices):
    private = matrices[0].shape[0] - 2
    places = [np.r_[at, 3 + k * private + np.arange(private)] for k, at in enumerate(RING.values())]
    whole, rhs = np.zeros((3 + 3 * private,) * 2), np.zeros(3 + 3 * private)
    for at, M in zip(places, matrices, strict=True):
        whole[np.ix_(at, at)] += M.toarray()
        rhs[at] += 1
    return np.linalg.solve(whole, rhs)[np.array(places)]


@SIZES
@pytest.mark.parametrize("relay", ["all", 0])
def test_a_refined_step_has_no_trace_of_the_regularization(variables, relay):
    matrices = [own_matrix(k, variables) for k in range(3)]
    steps, norms = solve(matrices, variables, relay)
    assert_allclose(steps, dense_steps(matrices), rtol=0, atol=1e-11)
    assert steps[0][1] == steps[1][0]
    assert norms == (2, 2, 2)


def test_curvature_far_below_the_regularization_is_found_by_acceleration():
    matrices = [own_matrix(k, 8).toarray() for k in range(3)]
    matrices[1][6:8] = matrices[1][:, 6:8] = 0
    matrices[1][6:8, 6:8] = [[1, -1], [-1, 1 + 2.0**-40]]
    steps, _ = solve(matrices, 8, "all")
    assert steps[1][7] == pytest.approx(2.0**41, rel=1e-3)


@SIZES
@pytest.mark.parametrize("where", [0, 7], ids=["shared", "private"])
def test_all_learn_of_a_wrong_inertia_and_still_agree_on_the_norm(variables, where):
    matrices = [own_matrix(k, variables).tolil() for k in range(3)]
    where = variables - 1 if where else 0
    matrices[2][where, where] = -1e3
    assert [*solve(matrices, variables, "all")] == [(None,) * 3, (2,) * 3]


@SIZES
def test_a_local_factor_gives_the_inertia_and_the_schur_complement(variables):
    M = own_matrix(0, variables, curvature=-1).toarray()
    M -= 1e-3 * np.diag(np.arange(len(M)) >= variables)
    factor = LocalFactor(KKTMatrix.of(M, np.arange(2)), np.zeros(len(M)))
    assert factor.negatives == np.count_nonzero(np.linalg.eigvalsh(M[2:, 2:]) < 0)
    assert_allclose(factor.schur, M[:2, :2] - M[:2, 2:] @ np.linalg.solve(M[2:, 2:], M[2:, :2]))
