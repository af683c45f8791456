"""The paper's ten sensors: time to solution, time per iteration, and repeated solves."""

from contextlib import ExitStack
from functools import partial
from statistics import geometric_mean, median

import numpy as np

from bench.floor import floor
from bench.measure import Findings, Run, System, interleaved, ours, scipy_cg, with_set_up
from bench.petsc import SETUPS, Petsc, petsc
from dcg_net import Swarm
from dcg_net.apps.sensors import sensor_problem

TOPOLOGIES = ("path", "weak", "strong")
PARAMETERS = 10


def _race(system: System, peer: Petsc | None, repeats: int) -> tuple[dict[str, Run], float]:
    blocks = system.blocks
    with ExitStack() as stack:
        swarm, plain = stack.enter_context(Swarm(10)), stack.enter_context(Swarm(10))
        first = swarm.solve(blocks)
        runners = {
            "dcg-net": with_set_up(swarm, blocks),
            "dcg-net none": partial(ours, plain, blocks, preconditioner="none"),
            "floor": stack.enter_context(floor(blocks, first.graph, 400)),
            "dcg-net classic": partial(ours, plain, blocks, method="cg-classic"),
            "SciPy": partial(scipy_cg, system),
        }
        if peer:
            peer.load(system, unit=PARAMETERS)
            runners |= {f"PETSc {name}": partial(peer.solve, name, 2000) for name in SETUPS}
        trial = interleaved(runners, 1, system)
        # A set-up that was three times behind PETSc's best at the trial is not run again.
        bar = 3 * min((run.seconds for k, run in trial.items() if "PETSc" in k), default=0)
        again = [k for k in trial if "PETSc" not in k or "none" in k or trial[k].seconds < bar]
        runs = interleaved({k: runners[k] for k in again}, repeats, system)
        return trial | runs, first.seconds["startup"]


def ten_sensors(findings: Findings, repeats: int) -> None:
    solves, steps = [], []
    with petsc(10) as peer:
        for topology in TOPOLOGIES:
            runs, startup = _race(System(sensor_problem(topology).blocks()), peer, 3 * repeats)
            findings.table(
                f"Ten sensors, {topology}: every solver",
                [
                    {"solver": name, "ms": 1e3 * run.seconds, "iterations": int(run.iterations)}
                    for name, run in runs.items()
                ],
            )
            default, plain = runs["dcg-net"], runs["dcg-net none"].per_iteration
            solves.append(
                {
                    "graph": topology,
                    "dcg-net ms": 1e3 * default.solving,
                    "for the caller ms": 1e3 * default.seconds,
                }
            )
            steps.append({"graph": topology, "cg ms": 1e3 * plain})
            for label, name in (
                ("floor", "floor"),
                ("cg-classic", "dcg-net classic"),
                ("PETSc", "PETSc none"),
            ):
                if name in runs:
                    steps[-1][f"{label} ms"] = 1e3 * runs[name].per_iteration
            if peer:
                best = min((k for k in runs if "PETSc" in k), key=lambda k: runs[k].seconds)
                solves[-1] |= {
                    "PETSc ms": 1e3 * runs[best].seconds,
                    "PETSc's best": best.removeprefix("PETSc "),
                    "PETSc ÷ ours": runs[best].seconds / default.solving,
                    "PETSc ÷ the caller's": runs[best].seconds / default.seconds,
                    "PETSc start-up s": peer.startup,
                }
            solves[-1] |= {"our start-up s": startup, "SciPy ms": 1e3 * runs["SciPy"].seconds}
    findings.table("Ten sensors: a solve, with set-up", solves)
    findings.table("Ten sensors: an unpreconditioned iteration", steps)
    if peer:
        speedup = geometric_mean(row["PETSc ÷ ours"] for row in solves)
        findings.at_least("sensors: PETSc's best ÷ our default, geometric mean", speedup, 1.5)
    for row in steps:
        what, ours_ms = f"sensors, {row['graph']}: iteration,", row["cg ms"]
        if "PETSc ms" in row:
            findings.at_most(f"{what} ours ÷ PETSc's", ours_ms / row["PETSc ms"], 1)
        findings.at_most(f"{what} ours ÷ the floor", ours_ms / row["floor ms"], 1.3)
        findings.at_least(f"{what} cg-classic ÷ cg", row["cg-classic ms"] / ours_ms, 1.4)


def repeated(findings: Findings, repeats: int) -> None:
    """A new s each time. The iterations' time is the daemons' own, from the same solve."""
    rows, rng = [], np.random.default_rng(0)
    for topology in TOPOLOGIES:
        blocks, runs = sensor_problem(topology).blocks(), []
        with Swarm(10) as swarm:
            for _ in range(5 + 20 * repeats):
                x = rng.normal(size=max(block.size for block in blocks))
                system = System([block.with_rhs(block.S @ x[block.indices]) for block in blocks])
                runs.append(ours(swarm, system.blocks))
                if not system.solved_by(runs[-1].x):
                    raise SystemExit("a repeated solve gave a wrong answer")
        ratio = median(run.seconds / run.iterating for run in runs[5:])
        times = sorted(1e3 * run.seconds for run in runs[5:])
        rows.append(
            {
                "graph": topology,
                "median ms": median(times),
                "95th percentile ms": times[int(0.95 * len(times))],
                "iterating ms": 1e3 * median(run.iterating for run in runs[5:]),
                "solve ÷ iterating": ratio,
            }
        )
        findings.at_most(f"sensors, {topology}: repeated solve ÷ its iterations", ratio, 1.2)
    findings.table("Repeated solves with a new s", rows)
