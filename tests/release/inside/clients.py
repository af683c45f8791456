"""Make every call of `Client` on the serving daemons north and south, and print what each gave.

The arguments are each daemon's address and TLS folder, as JSON, and how long to wait.
"""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dcg_net import Block, Client, DcgError


def failure(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except DcgError as error:
        return error
    raise AssertionError(f"{call} raised nothing")


def solve_twice(client, name):
    """The second time S is the same, and so only s is sent."""
    block = Block.load(f"problem/{name}.npz")
    first = client.submit(block, "load-1", name=name)
    second = client.submit(block.with_rhs(2 * block.s), job="load-2", x0=first.x)
    assert first.converged
    assert (second.job, second.report()["status"]) == ("load-2", "converged")
    assert np.array_equal(second.indices, block.indices)
    return [first.x.tolist(), second.x.tolist()]


def calls(north, south, pool):
    names = "north", "south"
    yield "solved", dict(zip(names, pool.map(solve_twice, (north, south), names), strict=True))
    yield "fetched", north.fetch("load-2").x.tolist()
    yield "jobs", [[job["job"], job["state"], job["status"]] for job in north.jobs()]
    yield "unknown", type(failure(north.fetch, "unknown")).__name__

    block = Block.load("problem/north.npz")
    late = failure(north.submit, block, "late", deadline=1)
    yield "late", [type(late).__name__, late.missing]

    waiting = pool.submit(failure, north.submit, block, "unwanted")
    while not (waiting.done() or any(job["job"] == "unwanted" for job in north.jobs())):
        time.sleep(0.02)  # a client has no event for this
    held = south.cancel("unwanted")
    yield "cancelled", [held, type(waiting.result()).__name__, south.cancel("unknown")]

    whole = north.status(whole=True)
    yield "status", [north.status()["name"], whole["members"], whole["unreachable"]]
    yield "regrouped", north.regroup(without=["south"])


if __name__ == "__main__":
    ways, wait = json.loads(sys.argv[1]), float(sys.argv[2])
    with (
        Client(*ways["north"], timeout=wait) as north,
        Client(*ways["south"], timeout=wait) as south,
        ThreadPoolExecutor() as pool,
    ):
        print(json.dumps(dict(calls(north, south, pool))))
