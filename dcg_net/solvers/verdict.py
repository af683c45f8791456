"""From each group's ending to one verdict on the whole system."""

import math
import struct
from typing import get_args

import numpy as np

from dcg_net.errors import InputError
from dcg_net.solvers.collective import Collective
from dcg_net.solvers.lanczos import condition_estimate
from dcg_net.solvers.result import Result, Status
from dcg_net.solvers.stopping import Ending
from dcg_net.solvers.task import Task
from dcg_net.values.arrays import Vector, largest

_STATUSES: tuple[Status, ...] = get_args(Status)  # from best to worst
_GROUP = struct.Struct("<qddd")


async def conclude(net: Collective, task: Task, ending: Ending) -> Result:
    options, progress, sweep = task.options, task.progress, ending.longest
    x = np.ldexp(ending.x, progress.exponent)
    if abs(progress.exponent) > 200:
        _require_representable(x, ending.x)
    status, norm, rhs_norm = ending.status, ending.norm, ending.rhs_norm
    history, condition = task.history(), None
    if sweep and (task.estimate_condition or net.groups > 1):
        condition = condition_estimate(sweep.alphas, sweep.betas)

    if net.groups > 1:
        own = _GROUP.pack(_STATUSES.index(status), norm, rhs_norm, condition or 0)
        rows = await net.gather(own + np.array(history).tobytes() if net.is_root else b"")
        rows = [row for row in rows if row]
        ranks, norms, rhs_norms, conditions = zip(*map(_GROUP.unpack_from, rows), strict=True)
        norm, rhs_norm = math.hypot(*norms), math.hypot(*rhs_norms)
        condition = max(conditions) or None
        if norm <= max(options.rtol * rhs_norm, options.atol / progress.unit):
            status = "converged"
        else:
            status = _STATUSES[max(ranks)] if any(ranks) else "stagnated"
        histories = [np.frombuffer(row, offset=_GROUP.size) for row in rows]
        length = max(map(len, histories))
        padded = [np.pad(h, (0, length - len(h)), "edge") for h in histories]
        history = np.hypot.reduce(padded).tolist()

    return Result(
        x=x,
        indices=task.block.indices,
        status=status,
        message="",
        iterations=len(history) - 1,
        residual_norm=norm * progress.unit,
        relative_residual=norm / rhs_norm if rhs_norm else 0.0,
        history=history,
        agents=len(net.names),
        method=options.method,
        condition_estimate=condition,
    )


def _require_representable(x: Vector, scaled: Vector) -> None:
    """Scaling back must not overflow, nor flush entries that matter to zero."""
    size = largest(x)
    if not math.isfinite(size) or (size < 1e-300 and largest(scaled) > 1e-30):
        raise InputError("The solution lies beyond the range of float64. Rescale S or s.")
