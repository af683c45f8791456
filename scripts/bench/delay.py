"""The ten sensors on links that each take 5 ms, one way.

The caller's own sockets to its daemons are not TCP, and so have no delay.
"""

from statistics import median
from typing import Any

from bench.measure import Findings, interleaved
from bench.sensors import TARGETS, TOPOLOGIES, jobs, readings
from bench.slow_network import Unavailable, one_way_times, with_delay
from dcg_net import Swarm

DELAY = 0.005


def _race(topology: str, repeats: int) -> list[dict[str, Any]]:
    rows, systems = [], readings(topology)
    with Swarm(10) as default, Swarm(10) as other:
        for change in TARGETS:
            runners = {
                "dcg-net": jobs(default, systems, change),
                "dcg-net schwarz": jobs(other, systems, change, preconditioner="schwarz"),
            }
            interleaved(runners, 1)
            auto, schwarz = interleaved(runners, repeats).values()
            probes = one_way_times()
            # An iteration goes up the tree, down it, and once more to the neighbors.
            if min(probes) < DELAY or schwarz.per_iteration < 2 * DELAY:
                raise SystemExit("the links were not delayed")
            rows.append(
                {
                    "graph": topology,
                    "job": change,
                    "a link ms": 1e3 * median(probes),
                    "dcg-net ms": 1e3 * auto.seconds,
                    "iterations": int(auto.iterations),
                    "schwarz ms": 1e3 * schwarz.seconds,
                    "schwarz iterations": int(schwarz.iterations),
                    "schwarz ÷ ours": schwarz.seconds / auto.seconds,
                }
            )
    return rows


def _races(repeats: int) -> list[dict[str, Any]]:
    return [row for topology in TOPOLOGIES for row in _race(topology, repeats)]


def delayed(findings: Findings, repeats: int) -> None:
    try:
        rows = with_delay(DELAY, _races, repeats)
    except Unavailable as reason:
        print(f"(delay is left out, since {reason})")
        return
    findings.table("Ten sensors with delay on every link", rows)
    speedups = {f"{row['graph']}, {row['job']}": row["schwarz ÷ ours"] for row in rows}
    for name, speedup in speedups.items():
        findings.at_least(f"{1e3 * DELAY:g} ms of delay, {name}: schwarz ÷ our default", speedup, 8)
    findings.never_behind_schwarz("delay", {name: 1 / ratio for name, ratio in speedups.items()})
