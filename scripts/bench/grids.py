"""Large sparse blocks: Poisson's equation on two agents, and growth with the non-zeros."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench.baseline import released_swarm
from bench.measure import (
    FACTORS,
    Findings,
    System,
    beside_schwarz,
    daemon_megabytes,
    in_turn,
    interleaved,
    ours,
    poisson,
    schwarz_columns,
    scipy_cg,
    verified,
    with_new_matrix,
)
from bench.petsc import Petsc, petsc
from bench.selection import Selection
from bench.versions import FIRST_RELEASE
from dcg_net import Swarm, split

FLAT, CUBE, LARGE_CUBE = (700, 700), (80, 80, 80), (172, 172, 172)
STEPS = 150
"""Enough to time an iteration."""


def _name(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def _system(*shape: int) -> System:
    S = poisson(*shape)
    return System(split(S, np.random.default_rng(0).normal(size=S.shape[0]), 2))


def _race(system: System, peer: Petsc | None, release: Path | None, repeats: int) -> dict[str, Any]:
    with ExitStack() as stack:
        swarm = stack.enter_context(Swarm(2))
        chosen = verified(swarm, system, max_iterations=1)[0].preconditioner
        solve = with_new_matrix(swarm, system)
        solves = {"dcg-net": solve, "schwarz": partial(solve, preconditioner="schwarz")}
        steps = {
            "dcg-net": partial(ours, swarm, system, preconditioner="none", max_iterations=STEPS)
        }
        if release:
            released = stack.enter_context(released_swarm(release, system))
            released(max_iterations=1)
            solves["release"] = in_turn(released, FACTORS)
        if peer:
            peer.load([system])
            steps["PETSc"] = partial(peer.solve, "none", steps=STEPS)
            solves["gamg"] = partial(peer.solve, "gamg", afresh=True)
            solves["gamg again"] = partial(peer.solve, "gamg", 2)  # it keeps its interpolation
        step, runs = interleaved(steps, repeats), interleaved(solves, repeats)
    runs |= interleaved({"SciPy": partial(scipy_cg, system)}, 1)
    return {
        "auto": chosen,
        "iterations": int(runs["dcg-net"].iterations),
        **{f"{who} s": run.seconds for who, run in runs.items()},
        **{f"{who} iteration ms": 1e3 * run.per_iteration for who, run in step.items()},
    }


def poisson_grids(findings: Findings, repeats: int, selection: Selection) -> None:
    """Whole calls with a new S, on daemons that are running. gamg is timed with all its set-up."""
    with petsc(2) as peer, selection.release(FIRST_RELEASE) as release:
        flat, cube = rows = [
            {"grid": _name(shape), **_race(_system(*shape), peer, tree, repeats)}
            for shape, tree in ((FLAT, None), (CUBE, release))
        ]
    findings.table("Poisson's equation on two agents", rows)
    for row, other, label, bound in (
        (flat, "gamg", "gamg", 3),
        (cube, "release", FIRST_RELEASE[:7], 1),
    ):
        if f"{other} s" in row:
            ratio = row["dcg-net s"] / row[f"{other} s"]
            findings.at_most(f"Poisson {row['grid']}: our default ÷ {label}", ratio, bound)
    ratios = {row["grid"]: row["dcg-net s"] / row["schwarz s"] for row in rows}
    findings.never_behind_schwarz("Poisson", ratios)
    for row in rows:
        what = f"Poisson {row['grid']}:"
        if "SciPy s" in row:
            speedup = row["SciPy s"] / row["dcg-net s"]
            findings.at_least(f"{what} SciPy's cg ÷ our default", speedup, 1.5)
        if "PETSc iteration ms" in row:
            ratio = row["dcg-net iteration ms"] / row["PETSc iteration ms"]
            findings.at_most(f"{what} iteration, ours ÷ PETSc's", ratio, 1.3)


def growth(findings: Findings, repeats: int) -> None:
    """Default options. Both sizes are beyond the caches, which would flatter the smaller."""
    systems, memory = {"small": _system(*CUBE), "large": _system(*LARGE_CUBE)}, {}
    for name, system in systems.items():
        with Swarm(2) as swarm:
            ours(swarm, system, max_iterations=30)
            memory[name] = daemon_megabytes()
    with Swarm(2) as small, Swarm(2) as large:
        runners = {
            name: partial(ours, swarm, systems[name], max_iterations=60)
            for name, swarm in (("small", small), ("large", large))
        }
        runs = interleaved(runners, repeats)
        whole = schwarz_columns(*beside_schwarz(large, systems["large"], repeats))
    rows = [
        {
            "non-zeros": f"{system.S.nnz:,}",
            "iteration ms": 1e3 * runs[name].per_iteration,
            "MB a daemon": memory[name],
        }
        for name, system in systems.items()
    ]
    rows[1] |= whole
    findings.table("Ten times the non-zeros", rows)
    findings.never_behind_schwarz("growth", {_name(LARGE_CUBE): whole["auto ÷ schwarz"]})
    for key in ("iteration ms", "MB a daemon"):
        findings.at_most(
            f"ten times the non-zeros: growth of {key}", rows[1][key] / rows[0][key], 13
        )
