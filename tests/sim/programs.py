"""Random QPs and NLPs on a plan's index sets, each with one KKT point, and their central solve.

A QP is strictly convex as a whole, and feasible by construction. An NLP is such a QP in the
variables u = x + WAVE·sin(2x)/2. That makes its cost and constraints nonconvex in x, but the map is
smooth and strictly increasing, so the QP's minimum is still the only KKT point, from any start.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import piqp
from scipy import sparse
from scipy.linalg import block_diag

from dcg_net.apps import NLP, QP

TIES = ["rows", "shared", "both"]
WAVE = 0.6
MOST_PRIVATE = 4


@dataclass
class Part:
    """One agent's ½uᵀBu + cᵀu, with lower ≤ Ju ≤ upper and lb ≤ x ≤ ub."""

    B: np.ndarray
    c: np.ndarray
    J: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    A: np.ndarray
    b: np.ndarray
    indices: list[int]
    at_most: np.ndarray
    shared: dict[str, list[int]]
    wave: np.ndarray
    """Zero in a QP, and for the variables of coupling rows, which must stay linear."""

    def u(self, x):
        return _warp(x, self.wave)

    def qp(self):
        equal, rows = self.lower == self.upper, {}
        if equal.any():
            rows |= {"G": self.J[equal], "e": self.upper[equal]}
        if not equal.all():
            rows |= {"F": self.J[~equal], "lower": self.lower[~equal], "upper": self.upper[~equal]}
        return QP(B=self.B, c=self.c, **rows, **self._bounds_and_ties())

    def nlp(self, exact_hessian):
        B, c, J, u = self.B, self.c, self.J, self.u

        def slope(x):
            return 1 + self.wave * np.cos(2 * x)

        def hessian(x, kappa):
            bend = -2 * self.wave * np.sin(2 * x)
            return np.outer(slope(x), slope(x)) * B + np.diag(bend * (B @ u(x) + c + kappa @ J))

        rows = {"constraints": lambda x: J @ u(x), "jacobian": lambda x: J * slope(x)}
        return NLP(
            x0=np.clip(1.0, self.lb, self.ub),
            cost=lambda x: u(x) @ (B @ u(x) / 2 + c),
            gradient=lambda x: slope(x) * (B @ u(x) + c),
            hessian=hessian if exact_hessian else None,
            **(rows | {"lower": self.lower, "upper": self.upper} if len(J) else {}),
            **self._bounds_and_ties(),
        )

    def _bounds_and_ties(self):
        rows = {"A": self.A, "b": self.b, "indices": self.indices, "at_most": self.at_most}
        own = {"lb": self.lb, "ub": self.ub, "shared": self.shared}
        return own | rows if self.indices else own


class Program:
    """`model` seeds the matrices, and `sample` the vectors. `ties` is one of TIES."""

    def __init__(self, index_sets, ties, nonlinear, model, sample):
        self._rng, self._sample = np.random.default_rng(model), np.random.default_rng(sample)
        self._nonlinear, self._limited = nonlinear, self._rng.choice([0, 0.5, 1], p=[0.1, 0.6, 0.3])
        holders = defaultdict(list)
        for agent, indices in enumerate(index_sets):
            for index in indices:
                holders[int(index)].append(agent)
        self._names, self._rows = {}, {}
        """By index: a shared name's feasible values, and whether a coupling row is ≤."""
        for index in (index for index, agents in holders.items() if len(agents) > 1):
            role = self._rng.choice(TIES) if ties == "both" and self._names | self._rows else ties
            if role != "rows":
                self._names[index] = self._sample.uniform(-0.3, 0.3, self._rng.choice([1, 1, 2]))
            if role != "shared":
                self._rows[index] = self._rng.random() < self._limited / 2
        self.parts = [self._part(list(map(int, indices))) for indices in index_sets]
        for index in self._names:
            if self._rng.random() < 0.3:  # one holder's cost is not convex, and the sum is the same
                for agent, curvature in zip(holders[index], (-4, 4), strict=False):
                    at = self.parts[agent].shared[str(index)]
                    self.parts[agent].B[at, at] += curvature

    def _part(self, held):
        """Its variables: one for each coupling row, then the shared ones, then its private ones."""
        rng, sample, shared = self._rng, self._sample, {}
        rows = [index for index in held if index in self._rows]
        inside = list(sample.uniform(-0.3, 0.3, len(rows)))
        for index in (index for index in held if index in self._names):
            shared[str(index)] = [len(inside) + k for k in range(self._names[index].size)]
            inside += list(self._names[index])
        private = min(1 + len(set(held) - {*self._names, *self._rows}), MOST_PRIVATE)
        inside = np.r_[inside, sample.uniform(-0.3, 0.3, private)]
        n, wave = inside.size, np.full(inside.size, WAVE * self._nonlinear)
        wave[: len(rows)] = 0
        root, equalities = rng.normal(size=(n, n)), int(rng.random() < 0.4)
        J = rng.normal(size=(equalities + rng.binomial(2, self._limited), n))
        J[:equalities, -1] = 1  # a private variable, so that the equalities are independent
        values = J @ _warp(inside, wave)
        lower, upper = self._limits(values, 0.8)
        lower[:equalities] = upper[:equalities] = values[:equalities]
        A = np.eye(len(rows), n) * rng.choice([-2, -1, 0.5, 1], n)
        return Part(
            root @ root.T / n + np.eye(n),
            rng.normal(size=n) + 0.3 * sample.normal(size=n),
            J,
            lower,
            upper,
            *self._limits(inside, self._limited),
            A,
            A @ inside,
            [list(self._rows).index(index) for index in rows],
            np.array([self._rows[index] for index in rows], bool),
            shared,
            wave,
        )

    def _limits(self, inside, share):
        """Each side is finite with the probability `share`."""
        room = self._rng.uniform(0.1, 0.8, (2, inside.size))
        room[self._rng.random(room.shape) >= share] = np.inf
        return inside - room[0], inside + room[1]

    @cached_property
    def optimum(self):
        """Each agent's u, the least cost, and the margin of strict complementarity, by PIQP."""
        parts = self.parts
        starts = np.cumsum([0, *(part.c.size for part in parts)])
        unit, first, copies = np.eye(starts[-1]), {}, []
        A, b = np.zeros((len(self._rows), starts[-1])), np.zeros(len(self._rows))
        for part, start in zip(parts, starts, strict=False):
            A[part.indices, start : start + part.c.size] = part.A
            b[part.indices] += part.b
            for name, at in part.shared.items():
                own = unit[start + np.array(at)]
                copies += list(own - first[name]) if name in first else []
                first.setdefault(name, own)
        lb, ub = np.hstack([[part.u(part.lb), part.u(part.ub)] for part in parts])
        B, c = block_diag(*(part.B for part in parts)), np.concatenate([part.c for part in parts])
        copies = np.reshape(copies, (-1, starts[-1]))
        M = np.vstack([block_diag(*(part.J for part in parts)), A, copies, unit])
        floor, zeros = np.where(list(self._rows.values()), -np.inf, b), np.zeros(len(copies))
        lower = np.concatenate([*(part.lower for part in parts), floor, zeros, lb])
        upper = np.concatenate([*(part.upper for part in parts), b, zeros, ub])
        # The penalty is zero where the copies agree, and makes the Hessian positive definite.
        u, margin = _minimize(B + 100 * copies.T @ copies, c, M, lower, upper)
        return np.split(u, starts[1:-1]), u @ (B @ u / 2 + c), margin


def _warp(x, wave):
    return x + wave * np.sin(2 * np.where(np.isinf(x), 0, x)) / 2


def _minimize(B, c, M, lower, upper):
    solver, equal = piqp.SparseSolver(), lower == upper
    limited = ~equal & (np.isfinite(lower) | np.isfinite(upper))
    solver.settings.eps_abs = solver.settings.eps_rel = 1e-11
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-13
    B, G, F = map(sparse.csc_matrix, (B, M[equal], M[limited]))
    solver.setup(B, c, G, upper[equal], F, lower[limited], upper[limited])
    assert solver.solve() == piqp.PIQP_SOLVED
    u, multipliers = solver.result.x.copy(), solver.result.z_l + solver.result.z_u
    slacks = np.minimum(M @ u - lower, upper - M @ u)[limited]
    return u, np.maximum(slacks, multipliers).min(initial=np.inf)
