"""AC optimal power flow of pglib-opf on real daemons, beside central IPOPT and the release.

IPOPT is timed on its solve, with default options. As for us, reading the case and building the
CasADi model and its derivatives are left out. Each case is solved once, from a flat start. Means
are geometric, over the cases that the solvers in question all solve.
"""

import math
import time
from typing import Any

import casadi
import power_flow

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

ACCURACY = 1e-4
"""The published costs have five digits."""
TIMED_FROM = 118
"""The fewest buses at which our time is held against IPOPT's."""
LARGE, WITHOUT_RELAY = ("case2000", "case2383"), "case118"

Results = dict[str, dict[str, Outcome]]
"""By case and then by solver: IPOPT, today and release."""


def solve(problem: Problem, versions: Optimizers, options: dict[str, Any]) -> dict[str, Outcome]:
    arguments = "power_grid", str(problem.path), problem.agents, options
    return {k: checked(run(*arguments), problem.optimum, ACCURACY) for k, run in versions.items()}


def ipopt(problem: Problem) -> Outcome:
    grid = power_flow.read_case(problem.path)
    model = power_flow.model(**grid)
    options = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    solver = casadi.nlpsol("central", "ipopt", model.pop("model"), options)
    del model["shared"]
    began = time.perf_counter()
    answer = solver(**model)
    seconds, stats = time.perf_counter() - began, solver.stats()
    outcome = {
        "status": "converged" if stats["success"] else "failed",
        "steps": stats["iter_count"],
        "seconds": seconds,
        "cost": float(answer["f"]),
        "buses": len(grid["bus"]),
    }
    return checked(outcome, problem.optimum, ACCURACY)


def _row(problem: Problem, outcomes: dict[str, Outcome]) -> dict[str, Any]:
    ours, central = outcomes["today"], outcomes["IPOPT"]
    return {
        "case": f"{problem.name} / {problem.agents}",
        **columns(ours),
        "IPOPT steps": central["steps"] if solved(central) else central["status"],
        "IPOPT s": central["seconds"],
        "time ÷ IPOPT's": _ratio({problem.name: outcomes}, "seconds", "IPOPT"),
        **columns(outcomes.get("release"), "release "),
    }


def _ratio(results: Results, key: str, other: str) -> float:
    pairs = ((outcomes["today"], outcomes[other]) for outcomes in results.values())
    return mean_ratio((ours[key], theirs[key]) for ours, theirs in pairs if solved(ours, theirs))


def _check(findings: Findings, what: str, results: Results) -> None:
    ours = [outcomes["today"] for outcomes in results.values()]
    findings.at_most(f"{what}: not solved, of {len(ours)}", sum(not solved(o) for o in ours), 0)
    for key, label, bound in (
        ("error", "error in the cost", ACCURACY),
        ("violation", "violation", 1e-6),
    ):
        findings.at_most(f"{what}: worst {label}", max(o.get(key, math.inf) for o in ours), bound)


def _with_relay(
    findings: Findings, selection: Selection, part: str, title: str, folder: str, *names: str
) -> Results:
    if not (problems := selection.problems(part, folder, *names)):
        return {}
    with optimizers(selection) as versions:
        results = {p.name: solve(p, versions, RELAY) | {"IPOPT": ipopt(p)} for p in problems}
    findings.figures[part] = results
    findings.table(f"{title}, with a relay", [_row(p, results[p.name]) for p in problems])
    _check(findings, part, results)
    return results


def power_grids(findings: Findings, repeats: int, selection: Selection) -> None:
    if not (results := _with_relay(findings, selection, "grids", "AC optimal power flow", "grids")):
        return
    good = [outcomes["today"] for outcomes in results.values() if solved(outcomes["today"])]
    findings.at_most("grids: sweeps a step", mean_per_step(good, "sweeps"), 3.5)
    findings.at_most("grids: exchanges a step", mean_per_step(good, "exchanges"), 1)
    findings.at_most("grids: steps ÷ IPOPT's", _ratio(results, "steps", "IPOPT"), 1.5)
    if timed := {name: o for name, o in results.items() if o["IPOPT"]["buses"] >= TIMED_FROM}:
        what = f"grids of {TIMED_FROM} buses or more: time ÷ IPOPT's"
        findings.at_most(what, _ratio(timed, "seconds", "IPOPT"), 3)
    if all("release" in outcomes for outcomes in results.values()):
        findings.at_most("grids: steps ÷ the release's", _ratio(results, "steps", "release"), 1.1)


def large_grids(findings: Findings, repeats: int, selection: Selection) -> None:
    title = "AC optimal power flow on large grids"
    for name, outcomes in _with_relay(
        findings, selection, "large-grids", title, "hard", *LARGE
    ).items():
        ratio = _ratio({name: outcomes}, "seconds", "IPOPT")
        findings.at_most(f"{name}: time ÷ IPOPT's", ratio, 1.2)


def without_relay(findings: Findings, repeats: int, selection: Selection) -> None:
    """Rounds are global sums plus exchanges, over the whole solve."""
    for problem in selection.problems("no-relay", "grids", WITHOUT_RELAY):
        with optimizers(selection) as versions:
            outcomes = solve(problem, versions, {})
        for outcome in outcomes.values():
            outcome["rounds"] = outcome.get("sweeps", math.nan) + outcome.get("exchanges", math.nan)
        results = findings.figures["no-relay"] = {problem.name: outcomes}
        findings.table(
            f"AC optimal power flow on {problem.name} in {problem.agents} areas, with no relay",
            [{"version": k, **columns(o), "rounds": o["rounds"]} for k, o in outcomes.items()],
        )
        _check(findings, "no-relay", results)
        if "release" in outcomes:
            ratio = _ratio(results, "rounds", "release")
            findings.at_most("no-relay: rounds ÷ the release's", ratio, 0.5)
