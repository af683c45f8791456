"""Timing solvers against one another: interleaved runs, verified answers, medians."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import cycle
from statistics import median
from typing import Any

import numpy as np
import psutil
from scipy import sparse
from scipy.sparse.linalg import cg

from dcg_net import Block, Swarm
from dcg_net.problem.assemble import assemble

RTOL = 1e-8


@dataclass
class Run:
    seconds: float
    iterating: float
    iterations: float
    x: Any = None
    setting_up: float = 0.0

    @property
    def solving(self) -> float:
        """What PETSc and SciPy are timed on: from blocks in place to x in place."""
        return self.setting_up + self.iterating

    @property
    def per_iteration(self) -> float:
        return self.iterating / self.iterations


Runner = Callable[[], Run]


class System:
    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        self.S, self.s = assemble(blocks)

    def solved_by(self, x: Any, slack: float = 1.0) -> bool:
        return bool(np.linalg.norm(self.S @ x - self.s) <= slack * RTOL * np.linalg.norm(self.s))


@dataclass
class Findings:
    """Tables for people, targets with their verdicts, and raw figures for the plot."""

    figures: dict[str, Any] = field(default_factory=dict)
    targets: list[tuple[str, float, str, bool]] = field(default_factory=list)

    def table(self, title: str, rows: list[dict[str, Any]]) -> None:
        self.figures[title] = rows
        columns = list(dict.fromkeys(key for row in rows for key in row))
        lines = [columns, ["---"] * len(columns)]
        lines += [[_cell(row.get(column, "")) for column in columns] for row in rows]
        print(
            f"\n### {title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True
        )

    def at_least(self, what: str, value: float, bound: float) -> None:
        self.targets.append((what, value, f"≥ {bound:g}", bool(value >= bound)))

    def at_most(self, what: str, value: float, bound: float) -> None:
        self.targets.append((what, value, f"≤ {bound:g}", bool(value <= bound)))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return str(value)


def interleaved(
    runners: Mapping[str, Runner], repeats: int, system: System | None = None
) -> dict[str, Run]:
    """Medians over turns in which each runs once. With `system`, answers must solve it.

    The others stop on their recursive residual, so they are allowed twice the tolerance, and are
    dropped if they miss even that. A miss of ours ends the benchmark.
    """
    runs: dict[str, list[Run]] = {name: [] for name in runners}
    for _ in range(repeats):
        for name in list(runs):
            run, ours = runners[name](), name.startswith("dcg-net")
            if system and run.x is not None and not system.solved_by(run.x, 1 if ours else 2):
                if ours:
                    raise SystemExit(f"{name} gave a wrong answer")
                print(f"({name} did not reach the tolerance, and is left out)")
                del runs[name]
            else:
                runs[name].append(replace(run, x=None))
    timed = ("seconds", "iterating", "iterations", "setting_up")
    return {
        name: Run(**{key: median(getattr(run, key) for run in turns) for key in timed})
        for name, turns in runs.items()
    }


def ours(swarm: Swarm, blocks: list[Block], **options: Any) -> Run:
    """`seconds` is the caller's time: it includes handing out the blocks and gathering x."""
    began = time.perf_counter()
    result = swarm.solve(blocks, rtol=RTOL, **options)
    seconds, phases = time.perf_counter() - began, result.seconds
    return Run(seconds, phases["iterate"], result.iterations, result.x, phases["setup"])


def with_set_up(swarm: Swarm, blocks: list[Block]) -> Runner:
    """Default solves in which every S is new to its daemon, so that nothing is reused."""
    versions = cycle([[scaled(block, factor) for block in blocks] for factor in (2, 4)])
    return lambda: ours(swarm, next(versions))


def scaled(block: Block, factor: float) -> Block:
    return Block(block.indices, block.S * factor, block.s * factor, name=block.name)


def scipy_cg(system: System) -> Run:
    steps: list[int] = []
    began = time.perf_counter()
    x, _ = cg(system.S, system.s, rtol=RTOL, maxiter=10**5, callback=lambda _: steps.append(1))
    seconds = time.perf_counter() - began
    return Run(seconds, seconds, len(steps), x)


def poisson(*shape: int) -> Any:
    lines = [sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) for n in shape]
    S = lines[0]
    for line in lines[1:]:
        S = sparse.kronsum(S, line)
    return sparse.csr_array(S)


def daemon_megabytes() -> float:
    """The mean proportional set size of the newest swarm's daemons, their nursery's included."""
    nurseries = (p for p in psutil.Process().children() if "dcg_net.swarm.nursery" in p.cmdline())
    nursery = max(nurseries, key=psutil.Process.create_time)
    daemons = nursery.children()
    return sum(p.memory_full_info().pss for p in (nursery, *daemons)) / len(daemons) / 1e6
