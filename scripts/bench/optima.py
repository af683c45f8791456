"""Running the workloads on today's optimizer and on the release's, and comparing the outcomes."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from statistics import geometric_mean
from typing import Any

from bench.selection import Selection
from bench.versions import LAST_RELEASE, TODAY, running
from bench.workloads import Outcome

RELAY = {"relay": 10**6}
"""A limit that no problem reaches, as the release takes only a number."""

Optimizers = dict[str, Callable[..., Any]]

_DISPATCH = """
from bench import workloads

def answer(workload, *arguments):
    return getattr(workloads, workload)(*arguments)
"""


@contextmanager
def optimizers(selection: Selection) -> Iterator[Optimizers]:
    """Processes that run a named workload: "today" and, unless it is left out, "release"."""
    with selection.release(LAST_RELEASE) as release, ExitStack() as stack:
        trees = {"today": TODAY} | ({"release": release} if release else {})
        yield {name: stack.enter_context(running(tree, _DISPATCH)) for name, tree in trees.items()}


def checked(outcome: Outcome, optimum: float, tolerance: float) -> Outcome:
    """Adds the cost's relative error. Beyond `tolerance`, converged becomes WRONG."""
    if "cost" not in outcome:
        return outcome
    error = abs(outcome["cost"] - optimum) / max(1, abs(optimum))
    wrong = solved(outcome) and not error <= tolerance
    return outcome | {"error": error} | ({"status": "WRONG"} if wrong else {})


def solved(*outcomes: Outcome) -> bool:
    return all(outcome["status"] == "converged" for outcome in outcomes)


def per_step(outcome: Outcome, count: str) -> float:
    return outcome[count] / max(outcome["steps"], 1)


def mean_per_step(outcomes: Iterable[Outcome], count: str) -> float:
    """The geometric mean. A count of 0 enters as 1, or one solve would make the whole mean 0."""
    return mean_ratio((max(o[count], 1), max(o["steps"], 1)) for o in outcomes)


def mean_ratio(pairs: Iterable[tuple[float, float]]) -> float:
    """The geometric mean. With no pairs it is NaN, which meets no target."""
    ratios = [ours / theirs for ours, theirs in pairs]
    return geometric_mean(ratios) if ratios else math.nan


def columns(outcome: Outcome | None, prefix: str = "") -> dict[str, Any]:
    """The cells of a table's row. A status other than converged stands beside the steps."""
    if outcome is None:
        return {}
    if "steps" not in outcome:
        return {f"{prefix}steps": outcome["status"]}
    steps = outcome["steps"]
    return {
        f"{prefix}steps": steps if solved(outcome) else f"{steps}, {outcome['status']}",
        f"{prefix}sweeps/step": per_step(outcome, "sweeps"),
        f"{prefix}exch./step": per_step(outcome, "exchanges"),
        f"{prefix}s": outcome["seconds"],
    }
