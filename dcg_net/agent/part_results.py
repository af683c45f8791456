"""One agent's result of a QP: its file, its report, and joining it with the others'."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from dcg_net.agent.results import parse_report, write_result_file
from dcg_net.errors import InputError, SwarmError
from dcg_net.files import variables as named
from dcg_net.files.source import AnyPath, reading
from dcg_net.optimize.problems.solution import Solution
from dcg_net.solvers.result import finite
from dcg_net.values.arrays import Indices, Vector, as_indices, as_numbers

_VECTORS = "x", "kappa", "lam", "z", "z_box"
_FIGURES = tuple(f.name for f in fields(Solution) if f.name not in (*_VECTORS, "indices"))
_NEEDS = f"The result of a QP holds {', '.join(_VECTORS)}, indices and report."


@dataclass(frozen=True, eq=False)
class PartResult:
    """An agent's solution, with what tells whose it is and which solve it is from."""

    solution: Solution
    variables: Indices | None = None
    """Where x stands in the whole problem's, if its part says so."""
    agent: str = ""
    members: Sequence[str] = field(default_factory=list)
    """All agents of the solve, if they are known."""
    solve_id: str = ""
    block_id: str = ""
    """A digest of the part and the options."""
    job: str = ""
    base: int = 0
    """Where positions count from in the part's file, and so in messages."""

    @staticmethod
    def of_failure(error: SwarmError, **known: Any) -> "PartResult":
        """What a failed swarm leaves. It has no x, since the agents have not agreed on one."""
        arrays: dict[str, Any] = dict.fromkeys(_VECTORS, np.zeros(0))
        arrays |= {"indices": np.zeros(0, np.int64), "status": error.status}
        solution = Solution(**arrays, message=str(error), cost=math.nan, steps=0, iterations=0)
        return PartResult(solution, **known)

    def report(self) -> dict[str, Any]:
        """Everything but the arrays, fit for strict JSON."""
        own = {name: getattr(self, name) for name in _LABELS}
        sizes = {"agents": len(self.members), "unknowns": self.solution.x.size}
        return report_of(self.solution) | own | sizes


_LABELS = tuple(f.name for f in fields(PartResult) if f.name not in ("solution", "variables"))


def report_of(solution: Solution) -> dict[str, Any]:
    """All of a solution but its arrays. A number that is not finite is None."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        return list(map(strict, value)) if isinstance(value, list) else finite(value)

    return {name: strict(getattr(solution, name)) for name in _FIGURES}


def write_part_result(path: AnyPath, result: PartResult) -> Path:
    """Write x, the multipliers and the report, and return where they went."""
    arrays = {name: getattr(result.solution, name) for name in (*_VECTORS, "indices")}
    if result.variables is not None:
        arrays["variables"] = result.variables
    return write_result_file(path, arrays, result.report())


def read_part_result(given: AnyPath) -> PartResult:
    with reading(given) as path:
        stored = named.read_variables(path)

        def take(name: str) -> Any:
            value = named.require(stored, name, path, _NEEDS)
            if not isinstance(value, np.ndarray):
                raise InputError(f"{path}: {name} is sparse. Give the file that the agent wrote.")
            return value

        arrays: dict[str, Any] = {k: as_numbers(take(k), f"{path}: {k}").ravel() for k in _VECTORS}
        arrays["indices"] = as_indices(take("indices"), f"{path}: indices")
        report, variables = parse_report(str(take("report")), path), None
        if "variables" in stored:
            variables = as_indices(take("variables"), f"{path}: variables")
            if variables.size != arrays["x"].size:
                raise InputError(f"{path}: variables and x differ in length. Solve again.")
    known = {name: value for name, value in report.items() if value is not None}
    figures: dict[str, Any] = {"message": "", "cost": math.nan, "steps": 0, "iterations": 0}
    figures |= {name: known[name] for name in _FIGURES if name in known}
    is_joined = "steps" in known and any(isinstance(at, str) for at in known.get("conflicts", ()))
    if is_joined or "steps" not in known:
        raise InputError(f"{path}: its report is not an agent's report of a QP. Solve again.")
    figures["residuals"] = _with_nan(known.get("residuals", {}))
    figures["history"] = list(map(_with_nan, known.get("history", [])))
    labels = {name: known[name] for name in _LABELS if name in known}
    return PartResult(Solution(**arrays, **figures), variables, **labels)


def whole_x(results: Sequence[PartResult]) -> Vector:
    """Put each agent's x where its `variables` say, or without those, one after another."""
    x = np.concatenate([result.solution.x for result in results])
    places = [result.variables for result in results if result.variables is not None]
    if len(places) < len(results):
        return x
    held = np.concatenate(places)
    whole = np.zeros(held.max(initial=-1) + 1)
    whole[held] = x
    return whole


def _with_nan(figures: Mapping[str, float | None]) -> dict[str, float]:
    return {name: math.nan if value is None else value for name, value in figures.items()}
