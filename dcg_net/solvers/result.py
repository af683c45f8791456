"""What a solve returns, and its report."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from operator import attrgetter
from statistics import median
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from dcg_net.errors import InputError
from dcg_net.values.arrays import Indices, Vector

Status: TypeAlias = Literal[
    "converged",
    "max_iterations",
    "deadline",
    "stagnated",
    "inconsistent",
    "indefinite",
    "peer_lost",
    "incomplete_swarm",
]
"""From best to worst."""

STATUS_CODES: dict[Status, int] = {
    "converged": 0,
    "max_iterations": 1,
    "stagnated": 2,
    "inconsistent": 3,
    "indefinite": 4,
    "peer_lost": 5,
    "incomplete_swarm": 6,
    "deadline": 7,
}
"""As they are sent. A code never changes."""

FAILURES = ("peer_lost", "incomplete_swarm")
"""The statuses of a solve that did not run to its end."""

_COUNTS = attrgetter("unknowns", "iterations", "recoveries")


@dataclass(eq=False, kw_only=True)
class Result:
    """The solution of a linear system, how the solve ended, and what it cost.

    A solve that ran returns a result whatever its status, so check `converged`.

    Attributes
    ----------
    x : ndarray
        From `solve` and `Swarm`, the whole solution. From an `Agent` or a `Client`, that agent's
        part, in the order of `indices`.
    indices : ndarray or None
        The global indices of an agent's part, or None if `x` is whole.
    status : str
        "converged", "max_iterations", "deadline", "stagnated", "inconsistent" or "indefinite". In
        the result of a `SwarmError`, "peer_lost" or "incomplete_swarm".
    message : str
        One sentence on the cause, and on what to try.
    iterations : int
        The number of iterations. A pass up and down the tree counts as one.
    residual_norm : float
        ‖Sx − s‖₂ of the whole system, recomputed from `x`. NaN after a swarm failure.
    relative_residual : float
        The same, divided by ‖s‖₂.
    history : list of float
        The residual norm at the start and after each iteration.
    agents, unknowns : int
        The size of the swarm, and of the whole system.
    method, preconditioner : str
        What ran, with "auto" resolved.
    condition_estimate : float or None
        A lower bound on the preconditioned matrix's condition number, from CG's own coefficients.
    exact_relay : int or None
        The least `relay` with which the elimination along the tree leaves no index out.
    seconds : dict
        The time of `startup` (processes, discovery, links and waiting), `setup` (the
        preconditioner) and `iterate`.
    traffic : dict
        The `messages` and `bytes` that the solver sent, and its rounds: `global_sums` and
        `exchanges`. In an agent's part, that agent's own.
    recoveries : int
        How often the solve resumed after a fault.
    graph : dict
        By agent's name: its `neighbors`, and its `parent` in the spanning tree, which is None at a
        root. An agent's part has only that agent.
    solve_id : str
        The same on the parts of one finished solve, and on no others. Empty after a failure.
    block_id : str
        In an agent's part, a digest of the block and the options that it answers.
    job : str
        The id under which it was submitted to a serving daemon, or empty.
    """

    x: Vector = field(repr=False)
    indices: Indices | None = field(default=None, repr=False)
    status: Status
    message: str
    iterations: int = 0
    residual_norm: float = math.nan
    relative_residual: float = math.nan
    history: list[float] = field(default_factory=list, repr=False)
    agents: int = 0
    unknowns: int = 0
    method: str = "cg"
    preconditioner: str = "none"
    condition_estimate: float | None = None
    exact_relay: int | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    traffic: dict[str, int] = field(default_factory=dict)
    recoveries: int = 0
    graph: dict[str, dict[str, Any]] = field(default_factory=dict, repr=False)
    solve_id: str = field(default="", repr=False)
    block_id: str = field(default="", repr=False)
    job: str = field(default="", repr=False)

    @property
    def converged(self) -> bool:
        """Whether ‖Sx − s‖₂ ≤ max(rtol·‖s‖₂, atol) for the x that is returned."""
        return self.status == "converged"

    def report(self) -> dict[str, Any]:
        """Return all fields but `x` and `indices` as a dict, as `--json` prints them.

        It is fit for strict JSON: a number that is not finite is None.
        """
        names = (f.name for f in fields(self) if f.name not in ("x", "indices"))
        report = {name: finite(getattr(self, name)) for name in names}
        report["history"] = [finite(norm) for norm in self.history]
        return report

    @classmethod
    def from_report(cls, report: dict[str, Any], x: Vector, indices: Indices | None) -> "Result":
        """Make a result from what `report` returned.

        Parameters
        ----------
        report : dict
            The report. Keys that this version does not know are ignored.
        x : ndarray
            The solution, or an agent's part of it.
        indices : ndarray or None
            The global indices of that part, or None if `x` is whole.

        Returns
        -------
        Result
            The result that the report describes.
        """
        values = {f.name: report[f.name] for f in fields(cls) if report.get(f.name) is not None}
        values["history"] = [math.nan if v is None else v for v in values.get("history", [])]
        return cls(**{**values, "x": x, "indices": indices})


def finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def worst(statuses: Iterable[Status]) -> Status:
    return max(set(statuses), key=get_args(Status).index)


def with_startup(seconds: dict[str, float], elapsed: float) -> dict[str, float]:
    """Book as startup all of the `elapsed` seconds that the solver did not account for."""
    return seconds | {"startup": max(elapsed - seconds["setup"] - seconds["iterate"], 0.0)}


def join(
    parts: Sequence[Result], indices: Sequence[Indices] = (), elapsed: float | None = None
) -> Result:
    """The whole solution from agents' parts of it, with their traffic added up.

    A launcher knows the parts' `indices`, and the seconds that have `elapsed` for its caller.
    """
    statuses = [part.status for part in parts]
    model = parts[statuses.index(worst(statuses))]
    held = np.concatenate(
        indices or [np.arange(p.x.size) if p.indices is None else p.indices for p in parts]
    )
    values = np.concatenate([part.x for part in parts])
    unknowns, iterations, recoveries = map(max, zip(*map(_COUNTS, parts), strict=True))
    x = np.zeros(max(int(held.max(initial=-1)) + 1, unknowns))
    x[held] = values
    differing = held[x[held] != values]
    if differing.size and model.status not in FAILURES:
        raise InputError(
            f"The parts differ at index {differing[0]}, so they come from different solves."
        )
    traffic, seconds, graph = {}, {}, {}
    for key in model.traffic:
        counts = [part.traffic.get(key, 0) for part in parts]
        traffic[key] = sum(counts) if key in ("messages", "bytes") else max(counts)
    for key in model.seconds:
        # Phases end at slightly different moments, and so the greatest of each would overlap.
        seconds[key] = median([part.seconds.get(key, 0.0) for part in parts])
    for part in parts:
        graph.update(part.graph)
    whole = {
        "x": x,
        "indices": None,
        "unknowns": x.size,
        "iterations": iterations,
        "condition_estimate": max([part.condition_estimate or 0 for part in parts]) or None,
        "seconds": seconds if elapsed is None else with_startup(seconds, elapsed),
        "traffic": traffic,
        "recoveries": recoveries,
        "graph": graph,
        "block_id": "",
    }
    if recoveries or model.status in FAILURES:  # a restarted agent has missed the early norms
        histories = (part.history for part in parts)
        whole["history"] = max(histories, key=lambda norms: sum(map(math.isfinite, norms)))
    return Result(**vars(model) | whole)
