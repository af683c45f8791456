"""The local steps of a set-up."""

from collections.abc import Callable

from dcg_net.solvers.collective import Collective, StepName, T
from dcg_net.solvers.preconditioners.factor import SMALL


class Steps:
    """Runs each step at once for a small block, and else beside the event loop.

    A set-up that has a `key` outlives its job: if a deadline or a fault cuts it short, its step
    runs on, and the next set-up with that key takes up the values. So a step only returns what it
    computes, and nobody changes that afterwards.
    """

    def __init__(self, net: Collective, key: int | None = None) -> None:
        self._net, self._key, self._count = net, key, 0

    async def __call__(self, step: Callable[[], T]) -> T:
        if self._net.overlap.length <= SMALL:
            return step()
        self._count += 1
        name = None if self._key is None else StepName(self._key, self._count)
        return await self._net.offload(step, "set-up", name)
