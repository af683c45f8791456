"""An example problem: households with batteries, under the limit of the feeder that they share."""

from typing import NamedTuple

import numpy as np

from dcg_net.optimize.problems.qp import QP
from dcg_net.values.arrays import Vector
from dcg_net.values.names import numbered

HOURS = 24
POWER = 3.0
"""The most that a battery takes or gives, in kW."""
FEEDER = 1.0
"""What the feeder gives for each household, in kW."""
WEAR = 0.01
"""The cost of charging or discharging at 1 kW for an hour. It grows with the square."""

_HOUR = np.arange(HOURS)
PRICE = 0.22 + 0.1 * np.exp(-(((_HOUR - 19) / 3) ** 2)) - 0.1 * np.exp(-(((_HOUR - 3) / 2) ** 2))
"""Of a kWh. At night it is so low that all would charge at once."""


class Household(NamedTuple):
    load: Vector
    """For each hour, in kW."""
    capacity: float
    """Of the battery, in kWh. It is half full at the start, and must be so again at the end."""

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        """x has the power into the battery in each hour, and then its energy after each."""
        lower = np.repeat([-POWER, 0.0], HOURS)
        lower[-1] = self.capacity / 2
        return lower, np.repeat([POWER, self.capacity], HOURS)

    def qp(self) -> QP:
        """Its coupling rows are the feeder's limit in each hour."""
        eye, zero, (lb, ub) = np.eye(HOURS), np.zeros(HOURS), self.bounds
        return QP(
            B=np.diag(np.append(zero + 2 * WEAR, zero)),
            c=np.append(PRICE, zero),
            G=np.hstack([-eye, eye - np.eye(HOURS, k=-1)]),
            e=self.capacity / 2 * eye[0],
            lb=lb,
            ub=ub,
            A=np.hstack([eye, 0 * eye]),
            b=FEEDER - self.load,
            at_most=True,
        )


def households(count: int, seed: int = 0) -> dict[str, Household]:
    """Return so many by name, each with a load that peaks in the evening."""
    random, homes = np.random.default_rng(seed), {}
    for name in numbered(count):
        base, peak, hour = random.uniform([0.3, 1.0, 18], [0.5, 2.0, 20])
        load = base + peak * np.exp(-(((_HOUR - hour) / 2) ** 2))
        homes[name] = Household(load, random.uniform(5, 12))
    return homes
