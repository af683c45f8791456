"""Play many schedules, or tell the story of one. Run it with scripts/simulate."""

import argparse
import gc
import os
import sys
from collections import Counter
from functools import partial
from multiprocessing import Pool

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.sim.kinds import OPTIMIZING, WORLDS, played
from tests.sim.oracles import Violation
from tests.sim.plan import has_wide_indices


def outcome(kind, seed):
    world = played(seed, kind)
    try:
        return seed, f"{world.plan.kind} {world.judge()}", ""
    except Violation as violation:
        return seed, "FAILED", str(violation)


def replay(seed, kind):
    plan = (world := played(seed, kind)).plan
    print(f"{plan.kind}; ways in:", plan.ways_in, "firewalled:", sorted(plan.firewalled))
    for job, (_, options) in enumerate(plan.jobs):
        print(f"job {job}:", options, "neighbors:", *map("-".join, plan.neighbors(job).edges))
    print(f"launched: {plan.launched}, stepped: {plan.stepped}, latency: {plan.latency}")
    print(*world.story, sep="\n")
    print("trace:", world.network.trace.hexdigest())
    print(world.judge())


def main():
    parser = argparse.ArgumentParser(prog="scripts/simulate", description=__doc__)
    parser.add_argument("--schedules", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--replay", type=int, metavar="SEED")
    parser.add_argument("--only", choices=[*WORLDS, OPTIMIZING], help="one kind of schedule")
    parser.add_argument("--wide", action="store_true", help="only the seeds with wide indices")
    arguments = parser.parse_args()
    if arguments.replay is not None:
        return replay(arguments.replay, arguments.only)
    seeds, tally = range(arguments.first, arguments.first + arguments.schedules), Counter()
    if arguments.wide:
        seeds = [seed for seed in seeds if has_wide_indices(seed, arguments.only)]
    gc.freeze()  # or each collection would look through all that the libraries have made
    with Pool(arguments.processes) as pool:
        for seed, ending, why in pool.imap_unordered(partial(outcome, arguments.only), seeds, 10):
            tally[ending] += 1
            if why:
                print(f"seed {seed}: {why}", flush=True)
            if tally.total() % 1000 == 0 or tally.total() == len(seeds):
                counts = ", ".join(f"{count} {word}" for word, count in sorted(tally.items()))
                print(f"{tally.total()} schedules: {counts}", flush=True)
    return 1 if tally["FAILED"] else 0


if __name__ == "__main__":
    sys.exit(main())
