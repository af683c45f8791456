"""The outcomes of recent jobs, kept so that a client can ask for one again."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from dcg_net.errors import DcgError
from dcg_net.net.limits import MAX_KEPT_BYTES, MAX_KEPT_RESULTS, MAX_UNCLAIMED_BYTES
from dcg_net.solvers.result import Result

if TYPE_CHECKING:
    from dcg_net.agent.part_results import PartResult

Outcome: TypeAlias = "Result | PartResult | DcgError"


_STEP_BYTES = 400
"""What a line of a solution's history takes, as a dict of floats."""


@dataclass(eq=False)
class FinishedJob:
    id: str
    outcome: Outcome
    claimed: bool = False
    """Whether a client has received it."""

    @property
    def part(self) -> "PartResult | None":
        """The outcome, if it is a QP's answer."""
        return None if isinstance(self.outcome, Result | DcgError) else self.outcome

    @property
    def size(self) -> int:
        if self.part:
            own = self.part.solution
            vectors = own.x, own.kappa, own.z, own.z_box, own.lam, own.indices
            return sum(vector.nbytes for vector in vectors) + _STEP_BYTES * len(own.history)
        result = getattr(self.outcome, "result", self.outcome)
        return 16 * result.x.size + 32 * len(result.history) if isinstance(result, Result) else 0


class RecentJobs:
    def __init__(self) -> None:
        self._kept: dict[str, FinishedJob] = {}

    def __iter__(self) -> Iterator[FinishedJob]:
        """From the latest to the oldest."""
        return reversed(self._kept.values())

    def get(self, job_id: str) -> FinishedJob | None:
        return self._kept.get(job_id)

    def add(self, kept: FinishedJob) -> None:
        self._kept.pop(kept.id, None)
        self._kept[kept.id] = kept
        self._trim()

    def claim(self, kept: FinishedJob) -> None:
        kept.claimed = True
        self._trim()

    def _trim(self) -> None:
        """The oldest go first, and a result that nobody has had goes last."""
        room = {True: MAX_KEPT_BYTES, False: MAX_UNCLAIMED_BYTES}
        latest = next(iter(self), None)
        for count, kept in enumerate(sorted(self, key=lambda k: k is not latest and k.claimed)):
            room[kept.claimed] -= kept.size
            if kept is not latest and (count >= MAX_KEPT_RESULTS or room[kept.claimed] < 0):
                del self._kept[kept.id]
