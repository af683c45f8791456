"""Households whose prices and loads drift from job to job, and each job's central optimum."""

import numpy as np
from scipy.linalg import block_diag

from dcg_net.apps.households import FEEDER, HOURS, PRICE, WEAR, households
from tests.optimize.problems import Whole, central


class Feeder:
    def __init__(self, count):
        self._homes = list(households(count).values())
        self._parts = [home.qp() for home in self._homes]

    def parts(self, job):
        """All jobs have the same matrices."""
        return [
            part.with_vectors(c=self._costs(job), b=FEEDER - self._load(home, job))
            for part, home in zip(self._parts, self._homes, strict=True)
        ]

    def error(self, job, solutions):
        """The largest distance from PIQP's x, or infinity unless all have converged."""
        if not all(solution.converged for solution in solutions):
            return np.inf
        return abs(np.concatenate([one.x for one in solutions]) - central(self._whole(job))).max()

    def _costs(self, job):
        return np.append(PRICE + 0.01 * np.sin(job / 7 + np.arange(HOURS)), np.zeros(HOURS))

    def _load(self, home, job):
        return home.load * (1 + 0.05 * np.sin(job / 5))

    def _whole(self, job):
        eye, count = np.eye(HOURS), len(self._homes)
        power, storage = np.eye(HOURS, 2 * HOURS), np.hstack([-eye, eye - np.eye(HOURS, k=-1)])
        stored = np.concatenate([home.capacity / 2 * eye[0] for home in self._homes])
        lb, ub = np.hstack([home.bounds for home in self._homes])
        spare = sum(FEEDER - self._load(home, job) for home in self._homes)
        return Whole(
            block_diag(*[2 * WEAR * power.T @ power] * count),
            np.tile(self._costs(job), count),
            np.vstack([block_diag(*[storage] * count), np.tile(power, count), np.eye(lb.size)]),
            np.r_[stored, np.full(HOURS, -np.inf), lb],
            np.r_[stored, spare, ub],
        )
