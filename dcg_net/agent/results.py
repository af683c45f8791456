"""The files that hold an agent's part of a solution, and reports."""

import json
import typing
from collections.abc import Mapping
from pathlib import Path
from types import UnionType
from typing import Any

import numpy as np

from dcg_net.errors import InputError
from dcg_net.files import variables as named
from dcg_net.files.folders import UNCONVERGED, by_agent
from dcg_net.files.matrices import indexed_solution
from dcg_net.files.output import check_suffix
from dcg_net.files.source import (
    AnyPath,
    as_text,
    at_line,
    read_utf8,
    reading,
    require_decoded,
    visible_files,
)
from dcg_net.solvers.result import FAILURES, Result, Status

PART_SUFFIXES = (".npz",)

_NUMBER: Any = int | float
_FIGURE: Any = _NUMBER | None
_REPORT_TYPES: dict[str, Any] = {
    **dict.fromkeys(("message", "method", "preconditioner", "solve_id", "block_id"), str),
    **dict.fromkeys(("job", "follows"), str),
    **dict.fromkeys(("iterations", "agents", "unknowns", "recoveries", "exact_relay"), int),
    **dict.fromkeys(("residual_norm", "relative_residual", "condition_estimate"), _NUMBER),
    **dict.fromkeys(("seconds", "traffic"), dict[str, _NUMBER]),
    "graph": dict[str, dict],  # type: ignore[type-arg]
    "history": list[_FIGURE],
}
_QP_REPORT_TYPES: dict[str, Any] = {
    **dict.fromkeys(("agent", "reason", "slowest"), str),
    **dict.fromkeys(("steps", "base"), int),
    **dict.fromkeys(("members", "conflict_agents"), list[str]),
    "cost": _NUMBER,
    "seconds": _NUMBER | dict[str, _NUMBER],
    "residuals": dict[str, _FIGURE],
    "history": list[dict[str, _FIGURE]],
    "conflicts": list[str] | list[tuple[str, int]],
}


def write_part(path: AnyPath, result: Result) -> Path:
    """Write an agent's `indices`, `x` and report, and return where they went."""
    indices = np.arange(result.x.size) if result.indices is None else result.indices
    return write_result_file(path, {"indices": indices, "x": result.x}, result.report())


def write_result_file(path: AnyPath, arrays: Mapping[str, Any], report: dict[str, Any]) -> Path:
    """Write an agent's result of either kind, and return where it went.

    What is left of a failed swarm never replaces a converged result: it goes beside it, to
    NAME.unconverged.npz, and its report says which solve it `follows`.
    """
    check_suffix(path, PART_SUFFIXES)
    target = Path(path)
    if report["status"] in FAILURES and (earlier := _converged_solve(target)) is not None:
        target, report["follows"] = target.with_name(target.stem + UNCONVERGED), earlier
    named.write_variables(target, {**arrays, "report": json.dumps(report)})
    return target


def holds_qp_result(path: Path) -> bool:
    """Whether this is an agent's result of a QP, as far as the names of its arrays tell."""
    return path.suffix.lower() in PART_SUFFIXES and {"lam", "report"} <= named.variable_names(path)


def holds_converged(path: Path) -> bool:
    """Whether `write_part` would put a failure beside this file, and leave the file alone."""
    return _converged_solve(path) is not None


def later_failure(path: Path, solve_id: str) -> tuple[Path, dict[str, Any]] | None:
    """The file and report of a solve that failed after that solve's result went to `path`."""
    beside = path.with_name(path.stem + UNCONVERGED)
    try:
        report = read_report(beside)
    except InputError:
        return None
    if "follows" in report:
        return (beside, report) if report["follows"] == solve_id else None
    return (beside, report) if beside.stat().st_mtime > path.stat().st_mtime else None


def read_part(path: AnyPath) -> Result:
    """An agent's result. One with no report is a starting point: 0 iterations, not converged."""
    with reading(path) as file:
        check_suffix(file, named.SUFFIXES)
        variables = named.read_variables(file)
        indices, x = indexed_solution(variables, file)
        report: dict[str, Any] = {
            "status": "max_iterations",
            "message": f"{file.name} holds no report, so it is not known whether x converged.",
            "unknowns": int(indices.max(initial=-1)) + 1,
        }
        if "report" in variables:
            stored = parse_report(str(variables["report"]), file)
            if (stored.get("unknowns") or report["unknowns"]) < report["unknowns"]:
                raise InputError(f"{file}: its indices exceed its report's unknowns. Solve again.")
            report |= {"message": ""} | {k: v for k, v in stored.items() if v is not None}
        return Result.from_report(report, x, indices)


def part_paths(folder: AnyPath) -> dict[str, Path]:
    """The agents' results in a folder by name, sorted. Blocks beside them are left out."""
    paths = [
        path
        for path in visible_files(folder)
        if path.suffix.lower() in PART_SUFFIXES
        and not path.name.endswith(UNCONVERGED)
        and named.holds_solution(path)
    ]
    return by_agent(paths, folder, "result files (NAME.npz, from dcg-net agent --out)")


def read_parts(folder: AnyPath) -> dict[str, Result]:
    return {name: read_part(path) for name, path in part_paths(folder).items()}


def read_report(path: AnyPath) -> dict[str, Any]:
    """The report that --json printed, or the one in an agent's result file."""
    with reading(path) as file:
        if file.suffix.lower() not in PART_SUFFIXES:
            text = as_text(read_utf8(file))
            for number, line in enumerate(text.split("\n"), 1):
                require_decoded(line, file, number)
            return parse_report(text, file)
        needs = "Give a result of dcg-net agent --out, or the output of --json."
        return parse_report(
            str(named.require(named.read_variables(file), "report", file, needs)), file
        )


def _converged_solve(path: Path) -> str | None:
    """The id of the solve whose answer the file holds, "" if it may hold one, and else None."""
    try:
        report = read_report(path)
    except InputError:  # it may come from a newer version, or from another program
        return "" if path.is_file() and path.stat().st_size > 0 else None
    return report.get("solve_id") or "" if report["status"] == "converged" else None


def parse_report(text: str, path: Path) -> dict[str, Any]:
    remedy = "A report is what --json prints on standard output, with nothing else."
    try:
        report = json.loads(text)
    except json.JSONDecodeError as error:
        raise at_line(path, error.lineno, f"this is not JSON ({error.msg}). {remedy}") from None
    except (RecursionError, ValueError):
        report = None
    if not isinstance(report, dict) or report.get("status") not in typing.get_args(Status):
        raise InputError(f"{path}: this is no report, since it has no known status. {remedy}")
    for key, kind in (_REPORT_TYPES | (_QP_REPORT_TYPES if "steps" in report else {})).items():
        if report.get(key) is not None and not _fits(report[key], kind):
            raise InputError(f"{path}: the report's {key} is of the wrong type. {remedy}")
    return report


def _fits(value: Any, kind: Any) -> bool:
    """Whether a value from JSON is of a type such as `list[dict[str, float | None]]`."""
    outer, inner = typing.get_origin(kind), typing.get_args(kind)
    if outer is UnionType:
        return any(_fits(value, choice) for choice in inner)
    if outer is tuple:
        is_as_long = isinstance(value, list) and len(value) == len(inner)
        return is_as_long and all(map(_fits, value, inner))
    if outer is None or not isinstance(value, outer):
        return outer is None and isinstance(value, kind)
    return all(_fits(item, inner[-1]) for item in (value.values() if outer is dict else value))
