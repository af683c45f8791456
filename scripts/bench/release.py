"""A default solve of the ten sensors, today and at each release, taking turns."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench.measure import Findings, Run, System, interleaved
from bench.selection import Selection
from bench.sensors import TOPOLOGIES
from bench.versions import FIRST_RELEASE, LAST_RELEASE, TODAY, running
from dcg_net.apps import sensor_problem

# A power of two scales exactly, so every answer can be checked against one system.
_SOLVE = """
import functools, itertools, time
from dcg_net import Block, Swarm
from dcg_net.apps import sensor_problem

swarm, factors = Swarm(10), itertools.cycle((2, 4))
blocks_of = functools.cache(lambda topology: sensor_problem(topology).blocks())

def answer(topology, change):
    factor, blocks = next(factors), blocks_of(topology)
    if change == "new S":
        blocks = [Block(b.indices, b.S * factor, b.s * factor, name=b.name) for b in blocks]
    else:
        blocks = [b.with_rhs(b.s * factor) for b in blocks]
    began = time.perf_counter()
    result = swarm.solve(blocks)
    seconds = time.perf_counter() - began
    x = result.x if change == "new S" else result.x / factor
    return seconds, result.seconds["iterate"], result.iterations, x.tolist()
"""


def _solve(version: Callable[..., Any], topology: str, change: str) -> Run:
    seconds, iterating, iterations, x = version(topology, change)
    return Run(seconds, iterating, iterations, np.array(x))


def _race(topology: str, release: Path, repeats: int) -> dict[str, tuple[Run, Run]]:
    """For each kind of job, today's median run and the release's."""
    system, medians = System(sensor_problem(topology).blocks()), {}
    with running(TODAY, _SOLVE) as today, running(release, _SOLVE) as released:
        for change in ("new S", "new s"):
            runners = {
                "dcg-net": partial(_solve, today, topology, change),
                "dcg-net as released": partial(_solve, released, topology, change),
            }
            interleaved(runners, 5, system)  # the daemons start, and warm up
            now, then = interleaved(runners, 40 * repeats, system).values()
            medians[change] = now, then
    return medians


def beside_releases(findings: Findings, repeats: int, selection: Selection) -> None:
    rows = []
    for commit in (FIRST_RELEASE, LAST_RELEASE):
        with selection.release(commit) as release:
            races = {name: _race(name, release, repeats) for name in TOPOLOGIES if release}
        for topology, medians in races.items():
            for change, (now, then) in medians.items():
                ratio = now.seconds / then.seconds
                rows.append(
                    {
                        "release": commit[:7],
                        "graph": topology,
                        "job": change,
                        "today ms": 1e3 * now.seconds,
                        "release ms": 1e3 * then.seconds,
                        "today ÷ release": ratio,
                        "today iterating ms": 1e3 * now.iterating,
                        "release iterating ms": 1e3 * then.iterating,
                    }
                )
                findings.at_most(f"sensors, {topology}, {change}: today ÷ {commit[:7]}", ratio, 1)
    if rows:
        findings.table("Ten sensors beside the releases: a solve, for its caller", rows)
    else:
        print("(release is left out, since there is no release to compare with)")
