"""The Maros-Meszaros QPs on real daemons, beside central PIQP and the release.

PIQP is timed on its set-up and its solve, with default options. As for us, reading the problem and
bringing it into the solver's form are left out. Each problem is solved once.
"""

import math
import time
from statistics import median
from typing import Any

import numpy as np
import piqp
from scipy import sparse

from bench.measure import Findings
from bench.optima import (
    RELAY,
    Optimizers,
    checked,
    columns,
    mean_per_step,
    mean_ratio,
    optimizers,
    solved,
)
from bench.selection import Problem, Selection
from bench.workloads import Outcome
from dcg_net.files.programs import Program, read_program

ACCURACY = 1e-6
Results = dict[str, dict[str, Outcome]]
"""By problem and then by solver: PIQP, today and release with a relay, and default without."""


def central_piqp(program: Program) -> Outcome:
    P, q, A, lower, upper, _ = program
    lower, upper = np.where(lower > -1e19, lower, -np.inf), np.where(upper < 1e19, upper, np.inf)
    equal, limited = lower == upper, (lower < upper) & (np.isfinite(lower) | np.isfinite(upper))
    P, E, G = map(sparse.csc_matrix, (P, A[equal], A[limited]))
    began, solver = time.perf_counter(), piqp.SparseSolver()
    solver.setup(P, q, E, upper[equal], G, lower[limited], upper[limited])
    status = "converged" if solver.solve() == piqp.PIQP_SOLVED else "failed"
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "status": status, "steps": solver.result.info.iter}


def _solve(problem: Problem, versions: Optimizers) -> dict[str, Outcome]:
    outcomes = {"PIQP": central_piqp(read_program(problem.path))}
    for version, run in versions.items():
        settings = {version: RELAY} | ({"default": {}} if version == "today" else {})
        answers = run("quadratic_program", str(problem.path), problem.agents, [*settings.values()])
        for label, outcome in zip(settings, answers, strict=True):
            outcomes[label] = checked(outcome, problem.optimum, ACCURACY)
    return outcomes


def _row(name: str, outcomes: dict[str, Outcome]) -> dict[str, Any]:
    row = {"problem": name, **columns(outcomes["today"])}
    row["PIQP s"] = outcomes["PIQP"]["seconds"] if solved(outcomes["PIQP"]) else "failed"
    row |= columns(outcomes.get("release"), "release ") | columns(outcomes["default"], "default ")
    hidden = ("release exch./step", "default exch./step", "default sweeps/step")
    return {key: value for key, value in row.items() if key not in hidden}


def _seconds(results: Results, one: str, other: str) -> list[tuple[float, float]]:
    """Both solvers' times, on the problems that both solve."""
    pairs = ((outcomes[one], outcomes[other]) for outcomes in results.values())
    return [(a["seconds"], b["seconds"]) for a, b in pairs if solved(a, b)]


def _summary(results: Results, label: str) -> dict[str, Any]:
    good = [outcomes[label] for outcomes in results.values() if solved(outcomes[label])]
    return {
        "solver": "today, default options" if label == "default" else f"{label}, with a relay",
        "solved": len(good),
        "median steps": median([o["steps"] for o in good] or [math.nan]),
        "median s": median([o["seconds"] for o in good] or [math.nan]),
        "sweeps/step": mean_per_step(good, "sweeps"),
        "exch./step": mean_per_step(good, "exchanges"),
        "time ÷ PIQP's": mean_ratio(_seconds(results, label, "PIQP")),
    }


def _beside_release(findings: Findings, results: Results) -> None:
    pairs = _seconds(results, "release", "today")
    totals = sum(then for then, _ in pairs) / sum(now for _, now in pairs) if pairs else math.nan
    what = f"QPs: the release's time ÷ ours, on the {len(pairs)} that both solve"
    findings.at_least(f"{what}, geometric mean", mean_ratio(pairs), 3)
    findings.at_least(f"{what}, totals", totals, 3)
    lost = [name for name, o in results.items() if solved(o["release"]) and not solved(o["today"])]
    findings.at_most(f"QPs that only the release solves: {', '.join(lost) or 'none'}", len(lost), 0)


def quadratic_programs(findings: Findings, repeats: int, selection: Selection) -> None:
    if not (problems := selection.problems("qps", "qp")):
        return
    with optimizers(selection) as versions:
        results = {problem.name: _solve(problem, versions) for problem in problems}
    findings.figures["qps"] = results
    title = "Maros and Meszaros"
    findings.table(f"{title}, with a relay unless default", [_row(*r) for r in results.items()])
    summaries = {label: _summary(results, label) for label in (*versions, "default")}
    findings.table(f"{title}: those solved, with ratios as geometric means", [*summaries.values()])
    for label, options, most in (("today", "relay", 1), ("default", "default", 1)):
        unsolved = len(results) - summaries[label]["solved"]
        wrong = sum(outcomes[label]["status"] == "WRONG" for outcomes in results.values())
        findings.at_most(f"QPs not solved, {options}, of {len(results)}", unsolved, most)
        findings.at_most(f"QPs wrongly converged, {options}", wrong, 0)
    findings.at_most("QPs: sweeps a step, relay", summaries["today"]["sweeps/step"], 5)
    if "release" in versions:
        _beside_release(findings, results)
