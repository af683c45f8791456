"""Timing solvers against one another: interleaved runs, verified answers, medians."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import cycle
from statistics import median
from typing import Any

import numpy as np
import psutil
from scipy import sparse
from scipy.sparse.linalg import cg

from dcg_net import Block, Result, Swarm
from dcg_net.problem.assemble import assemble

RTOL = 1e-8
FACTORS = (2, 4, 8)
"""These make S new to a solver. They scale without rounding, and leave the answer as it is."""


@dataclass
class Run:
    seconds: float
    iterating: float
    iterations: float
    x: Any = None
    setting_up: float = 0.0
    right: bool = True
    """False if another solver's answer failed its check."""
    finished: bool = True
    """False if it was stopped before it converged."""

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

    def leaves(self, x: Any, residual: float) -> bool:
        """Is `residual`, which a solver that was stopped early reports for `x`, the true one?"""
        true, least = np.linalg.norm(self.S @ x - self.s), RTOL * np.linalg.norm(self.s)
        return bool(np.isclose(residual, true, rtol=1e-3, atol=least))

    def verify(self, x: Any, converged: bool, residual: float, options: Mapping[str, Any]) -> None:
        """End the benchmark unless our answer is right, or was cut short as asked and says so."""
        cut_short = not converged and options.keys() & {"max_iterations", "deadline"}
        if not (self.leaves(x, residual) if cut_short else converged and self.solved_by(x)):
            raise SystemExit(
                f"dcg-net gave a wrong answer on {len(self.blocks)} agents and {self.s.size} "
                f"unknowns, with the options {options}. It reported a residual of {residual:.3g}."
            )


@dataclass
class Findings:
    """Tables for people, targets with their verdicts, and raw figures for the plot and --json."""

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

    def never_behind_schwarz(self, part: str, ratios: Mapping[str, float]) -> None:
        """`ratios` has the time of `auto` over that of `schwarz`, for each problem of a part."""
        worst = max(ratios, key=ratios.__getitem__)
        what = f"{part}: auto ÷ schwarz, the worst of {len(ratios)} ({worst})"
        self.at_most(what, ratios[worst], 1.2)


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
            unchecked = system and run.x is not None
            if not run.right or (unchecked and not system.solved_by(run.x, 1 if ours else 2)):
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


def verified(
    swarm: Swarm, system: System, factor: float = 1, x0: Any = None, **options: Any
) -> tuple[Result, float]:
    """Solve `factor` times the system. Returns the checked result, and the whole call's seconds."""
    blocks = system.blocks if factor == 1 else [scaled(block, factor) for block in system.blocks]
    began = time.perf_counter()
    result = swarm.solve(blocks, x0=x0, **options)
    seconds = time.perf_counter() - began
    system.verify(result.x, result.converged, result.residual_norm / factor, options)
    return result, seconds


def ours(swarm: Swarm, system: System, factor: float = 1, **options: Any) -> Run:
    """`seconds` is the caller's time: it includes handing out the blocks and gathering x."""
    result, seconds = verified(swarm, system, factor, **options)
    iterating, setting_up = result.seconds["iterate"], result.seconds["setup"]
    return Run(seconds, iterating, result.iterations, None, setting_up, finished=result.converged)


def in_turn(solve: Callable[[Any], Run], inputs: Iterable[Any]) -> Runner:
    turns = cycle(inputs)
    return lambda: solve(next(turns))


def with_new_matrix(swarm: Swarm, system: System) -> Callable[..., Run]:
    """Solves, given their options, in which every S is new to its daemon."""
    factors = cycle(FACTORS)
    return lambda **options: ours(swarm, system, next(factors), **options)


def beside_schwarz(
    swarm: Swarm, system: System, repeats: int, *, patient: bool = False, **options: Any
) -> tuple[Run, Run]:
    """`auto` with `options`, and `schwarz`, each with a new S, on a swarm that is running.

    Unless `patient`, Schwarz is stopped at three times the time of `auto`, or 5 s if that is more.
    Its time is then a lower bound. Long solves are timed once, and short ones most often.
    """
    solve = with_new_matrix(swarm, system)
    runners = {
        "dcg-net": partial(solve, **options),
        "dcg-net schwarz": partial(solve, preconditioner="schwarz"),
    }
    auto = runners["dcg-net"]()
    limit = max(3 * auto.seconds, 5)
    schwarz = runners["dcg-net schwarz"](**({} if patient else {"deadline": limit}))
    if not schwarz.finished:
        return auto, replace(schwarz, seconds=min(schwarz.seconds, limit))
    pair = auto.seconds + schwarz.seconds
    if pair > (2 if schwarz.seconds > 3 * auto.seconds else 20):
        return auto, schwarz
    auto, schwarz = interleaved(runners, repeats * min(math.ceil(0.5 / pair), 7)).values()
    return auto, schwarz


def schwarz_columns(auto: Run, schwarz: Run) -> dict[str, Any]:
    return {
        "auto ms": 1e3 * auto.seconds,
        "schwarz ms": 1e3 * schwarz.seconds,
        "schwarz iterations": int(schwarz.iterations) if schwarz.finished else "stopped",
        "auto ÷ schwarz": auto.seconds / schwarz.seconds,
    }


def scaled(block: Block, factor: float) -> Block:
    return Block(block.indices, block.S * factor, block.s * factor, name=block.name)


def scipy_cg(system: System) -> Run:
    steps: list[int] = []
    began = time.perf_counter()
    x, _ = cg(system.S, system.s, rtol=RTOL, maxiter=10**5, callback=lambda _: steps.append(1))
    seconds = time.perf_counter() - began
    return Run(seconds, seconds, len(steps), right=system.solved_by(x, 2))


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
