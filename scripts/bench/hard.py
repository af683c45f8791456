"""The hard QPs and grids on real daemons with a relay, beside the steps of PIQP or IPOPT."""

import math
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from bench import power_grids, qps
from bench.measure import Findings
from bench.optima import Optimizers, checked, columns, optimizers, solved
from bench.selection import Problem, Selection
from bench.workloads import Outcome
from tests.optimize.problems import read_public_qp

OPTIONS = {"relay": "all"}


def _solve(problem: Problem, versions: Optimizers) -> dict[str, Outcome]:
    if problem.path.suffix == ".m":
        central = power_grids.ipopt(problem) | {"solver": "IPOPT"}
        return power_grids.solve(problem, versions, OPTIONS) | {"central": central}
    program = read_public_qp(problem.path)
    central = qps.central_piqp(program) | {"solver": "PIQP"}
    options = OPTIONS | {"max_steps": max(200, 2 * central["steps"])}
    with TemporaryDirectory() as folder:
        path = problem.path
        if path.suffix == ".npz":  # the workload reads only P, q, A, l and u
            path = Path(folder, path.name)
            np.savez(path, **dict(zip("PqAlur", program, strict=True)))
        (ours,) = versions["today"]("quadratic_program", str(path), problem.agents, [options])
    return {"today": checked(ours, problem.optimum, qps.ACCURACY), "central": central}


def hard_problems(findings: Findings, repeats: int, selection: Selection) -> None:
    if not (problems := selection.problems("hard", "hard")):
        return
    with optimizers(replace(selection, releases=False)) as versions:
        results = {problem.name: _solve(problem, versions) for problem in problems}
    findings.figures["hard"] = results
    rows = []
    for problem in problems:
        ours, central = (results[problem.name][key] for key in ("today", "central"))
        rows.append(
            {
                "problem": f"{problem.name} / {problem.agents}",
                **columns(ours),
                "central solver": central["solver"],
                "its steps": central["steps"] if solved(central) else f"{central['steps']}, failed",
            }
        )
        ratio = ours["steps"] / central["steps"] if solved(ours) else math.inf
        findings.at_most(f"{problem.name}: steps to its cost ÷ {central['solver']}'s", ratio, 2)
    findings.table("Hard problems, with a relay", rows)
