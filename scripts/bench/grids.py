"""Large sparse blocks: Poisson's equation on two agents, and growth with the non-zeros."""

from functools import partial

import numpy as np

from bench.measure import (
    Findings,
    System,
    daemon_megabytes,
    interleaved,
    ours,
    poisson,
    scipy_cg,
    with_set_up,
)
from bench.petsc import petsc
from dcg_net import Swarm, split

STEPS = 150
"""Enough to time an iteration."""


def _system(*shape: int) -> System:
    S = poisson(*shape)
    return System(split(S, np.random.default_rng(0).normal(size=S.shape[0]), 2))


def poisson_grids(findings: Findings, repeats: int) -> None:
    rows = []
    with petsc(2) as peer:
        for shape in ((700, 700), (80, 80, 80)):
            system, name = _system(*shape), " × ".join(map(str, shape))
            with Swarm(2) as swarm:
                chosen = swarm.solve(system.blocks, max_iterations=1).preconditioner
                solves = {
                    "dcg-net": with_set_up(swarm, system.blocks),
                    "SciPy": partial(scipy_cg, system),
                }
                plain = partial(
                    ours, swarm, system.blocks, preconditioner="none", max_iterations=STEPS
                )
                steps = {"dcg-net": plain}
                if peer:
                    peer.load(system)
                    steps["PETSc"] = partial(peer.solve, "none", STEPS)
                    solves["gamg"] = partial(peer.solve, "gamg")
                step, solve = interleaved(steps, 2 * repeats), interleaved(solves, repeats, system)
            row = {"grid": name, "auto": chosen, "iterations": int(solve["dcg-net"].iterations)}
            row |= {f"{who} s": run.seconds for who, run in solve.items()}
            row |= {f"{who} iteration ms": 1e3 * run.per_iteration for who, run in step.items()}
            speedup = solve["SciPy"].seconds / solve["dcg-net"].seconds
            findings.at_least(f"Poisson {name}: SciPy's cg ÷ our default", speedup, 1.5)
            if peer:
                row["ours ÷ gamg"] = solve["dcg-net"].seconds / solve["gamg"].seconds
                ratio = step["dcg-net"].per_iteration / step["PETSc"].per_iteration
                findings.at_most(f"Poisson {name}: iteration, ours ÷ PETSc's", ratio, 1.3)
            rows.append(row)
    findings.table("Poisson's equation on two agents", rows)


def growth(findings: Findings, repeats: int) -> None:
    """Default options. Both sizes are beyond the caches, which would flatter the smaller."""
    systems, memory = {"small": _system(80, 80, 80), "large": _system(172, 172, 172)}, {}
    for name, system in systems.items():
        with Swarm(2) as swarm:
            swarm.solve(system.blocks, max_iterations=30)
            memory[name] = daemon_megabytes()
    with Swarm(2) as small, Swarm(2) as large:
        runners = {
            name: partial(ours, swarm, systems[name].blocks, max_iterations=60)
            for name, swarm in (("small", small), ("large", large))
        }
        runs = interleaved(runners, repeats)
    rows = [
        {
            "non-zeros": f"{system.S.nnz:,}",
            "iteration ms": 1e3 * runs[name].per_iteration,
            "MB a daemon": memory[name],
        }
        for name, system in systems.items()
    ]
    findings.table("Ten times the non-zeros", rows)
    for key in ("iteration ms", "MB a daemon"):
        findings.at_most(
            f"ten times the non-zeros: growth of {key}", rows[1][key] / rows[0][key], 13
        )
