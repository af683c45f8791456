"""A default solve of the ten sensors, today and at the first release, taking turns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bench.measure import Findings, Run, System, interleaved
from bench.sensors import TOPOLOGIES
from bench.versions import TODAY, running, unpacked_release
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


def beside_release(findings: Findings, repeats: int) -> None:
    rows = []
    with unpacked_release() as release:
        if release is None:
            return
        for topology in TOPOLOGIES:
            system = System(sensor_problem(topology).blocks())
            with running(TODAY, _SOLVE) as today, running(release, _SOLVE) as released:
                for change in ("new S", "new s"):
                    runners = {
                        "dcg-net": partial(_solve, today, topology, change),
                        "dcg-net as released": partial(_solve, released, topology, change),
                    }
                    interleaved(runners, 5, system)  # the daemons start, and warm up
                    now, then = interleaved(runners, 40 * repeats, system).values()
                    ratio = now.seconds / then.seconds
                    rows.append(
                        {
                            "graph": topology,
                            "job": change,
                            "today ms": 1e3 * now.seconds,
                            "release ms": 1e3 * then.seconds,
                            "today ÷ release": ratio,
                            "today iterating ms": 1e3 * now.iterating,
                            "release iterating ms": 1e3 * then.iterating,
                        }
                    )
                    findings.at_most(f"release, {topology}, {change}: today ÷ then", ratio, 1)
    findings.table("Ten sensors beside the first release: a solve, for its caller", rows)
