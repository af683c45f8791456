"""Folders of parts, and a central solver's optimum for them that owes nothing to dcg-net."""

import numpy as np
import qpsolvers
from numpy.testing import assert_allclose
from scipy import sparse

from dcg_net.apps import QP

_EXACT = {"eps_abs": 1e-10, "eps_rel": 0, "eps_duality_gap_abs": 1e-10, "eps_duality_gap_rel": 0}


def write_generators(folder, load=3.0):
    """Coal and gas meet the load. At 3, each gives 1.5, at a cost of 3.375 and a price of 3."""
    folder.mkdir(exist_ok=True)
    QP(B=[[2.0]], lb=0, ub=4, A=[[1.0]], b=[load]).save(folder / "coal.npz")
    QP(B=[[1.0]], lb=0, ub=1.5, A=[[1.0]]).save(folder / "gas.mat")
    return folder


def central_households(folder):
    """PIQP's solution for what `generate households` wrote, which NumPy alone reads."""
    files = [np.load(path) for path in sorted(folder.glob("*.npz"))]

    def matrices(name, rows):
        return [
            sparse.coo_array(
                (file[f"{name}_data"], (file[f"{name}_row"], file[f"{name}_col"])),
                (file[rows].size, file["c"].size),
            )
            for file in files
        ]

    c, e, lb, ub = (np.concatenate([file[k] for file in files]) for k in ("c", "e", "lb", "ub"))
    B, G = (sparse.block_diag(matrices(*names)) for names in ("Bc", "Ge"))
    B, G, A = map(sparse.csc_matrix, (B, G, sparse.hstack(matrices("A", "b"))))
    problem = qpsolvers.Problem(B, c, A, sum(file["b"] for file in files), G, e, lb, ub)
    solution = qpsolvers.solve_problem(problem, "piqp", **_EXACT)
    assert solution.found
    assert solution.z.max() > 0.01, "the feeder's limit must matter"
    return solution.x, solution.x @ B @ solution.x / 2 + c @ solution.x


def assert_central(folder, x, cost):
    expected_x, expected_cost = central_households(folder)
    assert_allclose(cost, expected_cost, rtol=1e-8)
    assert_allclose(x, expected_x, atol=1e-4)
