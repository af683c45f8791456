"""Additive Schwarz: M = Σ Iᵢᵀ S[Cᵢ, Cᵢ]⁻¹ Iᵢ, at one more exchange an iteration."""

from collections.abc import Awaitable

from dcg_net.solvers.collective import Collective
from dcg_net.solvers.preconditioners import Preconditioner
from dcg_net.solvers.preconditioners.factor import (
    approximate,
)
from dcg_net.solvers.preconditioners.parcels import add_up, pack
from dcg_net.solvers.preconditioners.steps import Steps
from dcg_net.values.arrays import Matrix, Vector


async def schwarz(net: Collective, steps: Steps, S: Matrix, magnitude: float) -> Preconditioner:
    positions = net.overlap.positions
    parcels = await net.swap(await steps(lambda: [pack(S, p) for p in positions]))
    factor = await steps(lambda: approximate(add_up(S, positions, parcels), magnitude))

    async def apply(net: Collective, r: Vector, out: Vector) -> None:
        await factor.apply(net, r, out)
        await net.exchange(out)

    def apply_at_once(net: Collective, r: Vector, out: Vector) -> Awaitable[object]:
        solve(r, out)
        return net.exchange(out)

    solve = factor.solve
    return apply if factor.is_slow else apply_at_once
