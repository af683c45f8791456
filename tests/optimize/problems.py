"""Random QPs whose outcome is known by construction, and a central solver to compare with."""

from typing import NamedTuple

import casadi
import numpy as np
import piqp
from scipy import sparse

from dcg_net.files.programs import Program, read_program

KINDS = {
    "feasible": "converged",
    "degenerate": "converged",
    "linear": "converged",
    "infeasible": "inconsistent",
    "unbounded": "stagnated",
}


class Whole(NamedTuple):
    """Minimize ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def cost(self, x):
        return x @ (self.P @ x / 2 + self.q)

    def in_units(self, variables, rows):
        """Its x times `variables` is the original's."""
        P, q, A, lower, upper = self
        A = rows[:, None] * A * variables
        return Whole(
            variables[:, None] * P * variables, q * variables, A, rows * lower, rows * upper
        )

    def with_rows(self, A, lower, upper):
        return Whole(
            *self[:2], np.vstack([self.A, A]), np.r_[self.lower, lower], np.r_[self.upper, upper]
        )


def random_qp(kind, seed):
    """Made from a KKT point. A degenerate one has more active rows than it needs, some idly."""
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    n = int(random.integers(4, 25))
    m = int(random.integers(1, 2 * n))

    def thin(rows):
        M = random.normal(size=(rows, n)) * (random.random((rows, n)) < 3 / n)
        M[np.arange(rows), random.integers(n, size=rows)] = random.normal(size=rows)
        return M

    R = thin({"linear": 0, "feasible": n, "degenerate": n}.get(kind, random.integers(n)))
    P = R.T @ R + 0.1 * np.eye(n) * (kind in ("feasible", "degenerate"))
    A, x = np.vstack([thin(m), np.eye(n)]), random.normal(size=n) * (random.random(n) < 0.8)
    ray = np.zeros(n)
    if kind == "unbounded":
        ray = random.normal(size=n) * (random.random(n) < 0.5)
        ray[random.integers(n)] = 1
        flat = np.eye(n) - np.outer(ray, ray) / (ray @ ray)
        P = flat @ P @ flat
        A[: m // 2] = A[: m // 2] @ flat
        A, P = (np.where(abs(M) < 1e-13, 0, M) for M in (A, P))
    share = 0.7 if kind == "degenerate" else 0.5 * n / (m + n)
    side = random.choice([-1, 1], m + n) * (random.random(m + n) < share)
    y = (
        side
        * random.uniform(0.1, 2, m + n)
        * (random.random(m + n) < (0.6 if kind == "degenerate" else 1))
    )
    rooms = np.where(random.random((2, m + n)) < 0.6, random.uniform(0.1, 3, (2, m + n)), np.inf)
    equal = (side != 0) & (random.random(m + n) < 0.3)
    lower = A @ x - np.where((side < 0) | equal, 0, rooms[0])
    upper = A @ x + np.where((side > 0) | equal, 0, rooms[1])
    q = -P @ x - A.T @ y
    if kind == "unbounded":
        lower[A @ ray < -1e-12], upper[A @ ray > 1e-12] = -np.inf, np.inf
        q -= ray * (q @ ray + random.uniform(0.1, 1)) / (ray @ ray)
    whole = Whole((P + P.T) / 2, q, A, lower, upper)
    if kind == "infeasible":  # a combination of some rows' limits is contradicted
        limited = np.flatnonzero(np.isfinite(upper) | (np.arange(m + n) == 0))
        upper[0] = min(upper[0], A[0] @ x + 1)
        some = random.choice(limited, min(limited.size, random.integers(1, 5)), replace=False)
        mix = random.uniform(0.5, 2, some.size)
        whole = whole.with_rows(mix @ A[some], mix @ upper[some] + random.uniform(0.01, 1), np.inf)
    return whole


def central(whole):
    """PIQP's x, or None if it finds none."""
    P, q, A, lower, upper = whole
    solver, equal = piqp.SparseSolver(), lower == upper
    limited = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = 1e-11
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = 1e-13
    P, A, G = map(sparse.csc_matrix, (P, A[equal], A[limited]))
    solver.setup(P, q, A, upper[equal], G, lower[limited], upper[limited])
    return solver.result.x.copy() if solver.solve() == piqp.PIQP_SOLVED else None


def chain_of_masses(state, horizon, dt=0.2):
    """The plan of examples/mpc.py for one controller that knows all: x holds only the forces."""
    n = state.size // 2
    stretch = np.diff(np.eye(n), axis=0)
    kick = np.hstack([-dt * stretch.T @ stretch, np.eye(n)])
    F = np.vstack([np.eye(n, 2 * n) + dt * kick, kick])
    H, forces = np.vstack([dt * dt * np.eye(n), dt * np.eye(n)]), np.eye(n * horizon)
    states = [np.column_stack([np.zeros((2 * n, n * horizon)), state])]
    for k in range(horizon - 1):
        states.append(F @ states[-1] + np.pad(H @ forces[k * n : k * n + n], ((0, 0), (0, 1))))
    M, speeds = np.vstack(states), np.vstack([later[n:] for later in states[1:]])
    centers, limits = (
        np.r_[0 * forces[0], -speeds[:, -1]],
        np.repeat([0.5, 1.5], [len(forces), len(speeds)]),
    )
    P, q = M[:, :-1].T @ M[:, :-1] + 0.1 * forces, M[:, -1] @ M[:, :-1]
    return Whole(P, q, np.vstack([forces, speeds[:, :-1]]), centers - limits, centers + limits)


def ipopt(model, shared=None, **arguments):
    """From the arguments of `from_casadi`: the cost, the steps, and all of CasADi's answer."""
    options = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    solver = casadi.nlpsol("central", "ipopt", model, options)
    answer = {key: value.full().ravel() for key, value in solver(**arguments).items()}
    assert solver.stats()["success"]
    return answer["f"][0], solver.stats()["iter_count"], answer


def read_public_qp(path):
    """The public .npz files come from qpsolvers, and have only the rows Gx ≤ h."""
    if path.suffix != ".npz":
        return read_program(path)
    with np.load(path) as arrays:  # its absent arrays are pickles, and stay unread
        P, q, G, h = (arrays[name] for name in "PqGh")
    return Program(P, q, G, np.full(h.size, -np.inf), h, 0.0)


def read_optima(data, folder):
    """Each problem's file, its published cost, and how many agents it is split among."""
    rows = [line.split("\t") for line in (data / "OPTIMA.tsv").read_text().splitlines()]
    return [
        (data / row[0], float(row[1]), int(row[2])) for row in rows if row[0].startswith(folder)
    ]
