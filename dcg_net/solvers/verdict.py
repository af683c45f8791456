"""From each group's ending to one verdict on the whole system, and from that to a `Result`."""

import math
import struct
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dcg_net.errors import InputError, SwarmError
from dcg_net.solvers.advice import advice, relay_hint, row_warning
from dcg_net.solvers.collective import Collective
from dcg_net.solvers.facts import Affordable, Facts
from dcg_net.solvers.lanczos import condition_estimate
from dcg_net.solvers.result import STATUS_CODES, Result, Status, worst
from dcg_net.solvers.stopping import GroupOutcome
from dcg_net.solvers.task import Task
from dcg_net.values.arrays import Vector, largest

_STATUSES = {code: status for status, code in STATUS_CODES.items()}
_GROUP = struct.Struct("<qdddd")


class Verdict(NamedTuple):
    """How a solve ended, in the user's units."""

    status: Status
    message: str
    x: Vector
    history: list[float]
    iterations: int
    unknowns: int
    preconditioner: str
    norm: float = math.nan
    relative: float = math.nan
    condition: float | None = None
    exact_relay: int | None = None


@dataclass
class SolveStats:
    """What a solve cost at this agent, and what it belongs to."""

    agents: int
    seconds: dict[str, float] = field(
        default_factory=lambda: dict.fromkeys(("startup", "setup", "iterate"), 0.0)
    )
    traffic: dict[str, int] = field(
        default_factory=lambda: dict.fromkeys(("messages", "bytes", "global_sums", "exchanges"), 0)
    )
    recoveries: int = 0
    graph: dict[str, dict[str, Any]] = field(default_factory=dict)
    solve_id: str = ""
    block_id: str = ""
    job: str = ""


def build_result(task: Task, verdict: Verdict, stats: SolveStats) -> Result:
    """Every agent's result is made here, and is not changed afterwards."""
    return Result(
        x=verdict.x,
        indices=task.block.indices,
        status=verdict.status,
        message=verdict.message,
        iterations=verdict.iterations,
        residual_norm=verdict.norm,
        relative_residual=verdict.relative,
        history=verdict.history,
        unknowns=verdict.unknowns,
        method=task.options.method,
        preconditioner=verdict.preconditioner,
        condition_estimate=verdict.condition,
        exact_relay=verdict.exact_relay,
        **vars(stats),
    )


def unfinished(task: Task, error: SwarmError) -> Verdict:
    """The last iterate, after a failure of the swarm."""
    status: Status = "peer_lost" if error.status == "peer_lost" else "incomplete_swarm"
    x, progress = task.last_iterate(), task.progress
    name = progress.preconditioner or task.options.resolve("auto")
    return Verdict(
        status, str(error), x, task.history(), progress.iterations, task.block.size, name
    )


async def conclude(
    net: Collective,
    task: Task,
    ending: GroupOutcome,
    facts: Facts,
    preconditioner: str,
    cause: str = "",
) -> Verdict:
    """`cause` replaces the usual advice on a status other than converged."""
    options, progress, cycle = task.options, task.progress, ending.longest
    x = np.ldexp(ending.x, progress.exponent)
    if abs(progress.exponent) > 200:
        _require_representable(x, ending.x)
    status, norm, rhs_norm = ending.status, ending.norm, ending.rhs_norm
    history, doubt = task.history(), ending.doubt
    condition = 1.0 if progress.iterations and options.method != "admm" else None
    if cycle and (task.estimate_condition or net.groups > 1):
        condition = condition_estimate(cycle.alphas, cycle.betas)
    elif cycle:
        condition = None

    if net.groups > 1:
        own = _GROUP.pack(STATUS_CODES[status], norm, rhs_norm, condition or 0, doubt)
        rows = await net.gather(own + np.array(history).tobytes() if net.is_root else b"")
        rows = [row for row in rows if row]
        columns = zip(*map(_GROUP.unpack_from, rows), strict=True)
        codes, norms, rhs_norms, conditions, doubts = columns
        norm, rhs_norm, doubt = math.hypot(*norms), math.hypot(*rhs_norms), max(doubts)
        condition, status = max(conditions) or None, worst(_STATUSES[code] for code in codes)
        if norm <= max(options.rtol * rhs_norm, options.atol / progress.unit):
            status = "converged"
        elif status == "converged":
            status = "stagnated"
        histories = [np.frombuffer(row, offset=_GROUP.size) for row in rows]
        length = max(map(len, histories))
        padded = [np.pad(h, (0, length - len(h)), "edge") for h in histories]
        history = np.hypot.reduce(padded).tolist()

    steps, relative = len(history) - 1, norm / rhs_norm if rhs_norm else 0.0
    message = advice(status, options.method, preconditioner, steps, relative)
    if cause and status != "converged":
        message = cause
    elif doubt and status == "converged":
        message += row_warning(doubt)
    elif facts.affordable == Affordable.schwarz:
        message += relay_hint(options, status, steps, facts.exact_relay)
    figures = norm * progress.unit, relative, condition, facts.exact_relay
    return Verdict(status, message, x, history, steps, facts.size, preconditioner, *figures)


def _require_representable(x: Vector, scaled: Vector) -> None:
    """Scaling back must not overflow, nor flush entries that matter to zero."""
    size = largest(x)
    if not math.isfinite(size) or (size < 1e-300 and largest(scaled) > 1e-30):
        raise InputError("The solution lies beyond the range of float64. Rescale S or s.")
