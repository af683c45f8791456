"""The chain of masses and a small power grid on links that each take 2 ms, one way.

Both are timed as they are without delay, and beside the release. The grid has a relay.
"""

from statistics import median
from typing import Any

from bench import chain, power_grids
from bench.measure import Findings
from bench.optima import RELAY, optimizers, solved
from bench.selection import Selection
from bench.slow_network import Unavailable, one_way_times, with_delay

DELAY, GRID = 0.002, "case30"


def _races(selection: Selection) -> tuple[float, dict[str, dict[str, dict[str, Any]]]]:
    """A link's measured delay, and the figures by problem and version. Delay, not the load on the
    machine, decides these times, so each is taken once.
    """
    if min(probes := one_way_times()) < DELAY:
        raise SystemExit("the links were not delayed")
    with optimizers(selection) as versions:
        results = {
            "a sample of the chain": {
                version: {key: row[key] for key in ("steps", "sweeps", "exchanges")}
                | {"status": "converged" if row["error"] <= chain.ACCURACY else "WRONG"}
                | {"seconds": row["ms a sample"] / 1e3}
                for version, row in chain.race(versions, 1).items()
            }
        }
        for problem in selection.problems("the delayed power flow", "grids", GRID):
            results[problem.name] = power_grids.solve(problem, versions, RELAY)
    return median(probes), results


def delayed(findings: Findings, repeats: int, selection: Selection) -> None:
    try:
        link, results = with_delay(DELAY, _races, selection)
    except Unavailable as reason:
        print(f"(delayed-optima is left out, since {reason})")
        return
    rows = [
        {"problem": name, "version": version}
        | {key: outcome.get(key, "") for key in ("status", "steps", "sweeps", "exchanges")}
        | {"ms": 1e3 * outcome["seconds"] if "seconds" in outcome else ""}
        for name, outcomes in results.items()
        for version, outcome in outcomes.items()
    ]
    findings.table(f"Optimization with a measured {1e3 * link:.2f} ms on every link", rows)
    what = f"{1e3 * DELAY:g} ms of delay"
    findings.at_most(
        f"{what}: not solved", sum(not solved(o["today"]) for o in results.values()), 0
    )
    for name, outcomes in results.items():
        if "release" in outcomes and solved(*outcomes.values()):
            ratio = outcomes["today"]["seconds"] / outcomes["release"]["seconds"]
            findings.at_most(f"{what}, {name}: time ÷ the release's", ratio, 1)
