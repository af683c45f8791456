"""What the controller returns."""

from dataclasses import dataclass, field, replace

from dcg_net.net.codec import Portable
from dcg_net.optimize.problems.solution import Solution
from dcg_net.solvers.result import Status
from dcg_net.values.arrays import Matrix, Vector


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(Portable):
    """One agent's inputs and states over the horizon.

    Attributes
    ----------
    inputs : ndarray
        N rows, of which the first is for this sample.
    states : ndarray
        N + 1 rows, from this sample on.
    age : int
        0 if the plan was made for this sample. Otherwise it is an earlier one, moved on by so many
        samples, with its last rows repeated.
    status : str
        "converged" for a fresh plan. For an older one, why there is none: the status of `solution`,
        or else "peer_lost" or "incomplete_swarm".
    message : str
        The same in words. If the sample is infeasible, it names the limits that conflict.
    solution : Solution or None
        Of this sample's optimization, or None if the agents did not meet. Its `conflicts` are pairs
        of a limit and a stage, such as ``("ubx[1]", 7)``.
    """

    inputs: Matrix = field(repr=False)
    states: Matrix = field(repr=False)
    age: int
    status: Status
    message: str
    solution: Solution | None = field(repr=False)

    @property
    def u(self) -> Vector:
        """The input to apply now."""
        return self.inputs[0]  # type: ignore[no-any-return]


def moved_on(plan: Plan, samples: int) -> Plan:
    """Return a copy, which shares no array with `plan`."""

    def later(rows: Matrix) -> Matrix:
        return rows.take(range(samples, samples + len(rows)), axis=0, mode="clip")

    return replace(plan, inputs=later(plan.inputs), states=later(plan.states), age=samples)
