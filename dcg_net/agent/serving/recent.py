"""The outcomes of recent jobs, kept so that a client can ask for one again."""

from collections.abc import Iterator
from dataclasses import dataclass

from dcg_net.errors import DcgError
from dcg_net.net.limits import MAX_KEPT_BYTES, MAX_KEPT_RESULTS, MAX_UNCLAIMED_BYTES
from dcg_net.optimize.problems.solution import Solution
from dcg_net.solvers.result import Result

Outcome = Result | Solution | DcgError

_STEP_BYTES = 400
"""What a line of a solution's history takes, as a dict of floats."""


@dataclass(eq=False)
class Kept:
    id: str
    outcome: Outcome
    claimed: bool = False
    """Whether a client has received it."""
    digest: bytes = b""
    """Of the block or part that it answers. A failure has none."""

    @property
    def size(self) -> int:
        result = getattr(self.outcome, "result", self.outcome)
        if isinstance(result, Solution):
            vectors = result.x, result.kappa, result.z, result.z_box, result.lam, result.indices
            return sum(vector.nbytes for vector in vectors) + _STEP_BYTES * len(result.history)
        return 16 * result.x.size + 32 * len(result.history) if isinstance(result, Result) else 0


class Recent:
    def __init__(self) -> None:
        self._kept: dict[str, Kept] = {}

    def __iter__(self) -> Iterator[Kept]:
        """From the latest to the oldest."""
        return reversed(self._kept.values())

    def get(self, job_id: str) -> Kept | None:
        return self._kept.get(job_id)

    def add(self, kept: Kept) -> None:
        self._kept.pop(kept.id, None)
        self._kept[kept.id] = kept
        self._trim()

    def claim(self, kept: Kept) -> None:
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
