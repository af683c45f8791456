"""The real solvers over a Collective with no network: each round is a rendezvous of coroutines."""

from functools import lru_cache, partial, reduce
from operator import methodcaller

import msgpack
import numpy as np

from dcg_net.net.messages import Member
from dcg_net.net.rounds import Traffic
from dcg_net.net.topology import find_place, plan_topology
from dcg_net.problem.overlap import find_overlap, to_runs
from dcg_net.solvers.collective import RiderStatus
from dcg_net.solvers.folding import fold_wide, maximize
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.reduction import combine, decode, encode
from dcg_net.solvers.result import join
from dcg_net.solvers.solver import Solver
from dcg_net.solvers.stopwatch import Stopwatch
from dcg_net.solvers.task import Task
from dcg_net.solvers.verdict import SolveStats, build_result
from dcg_net.values.names import numbered


class Round:
    def __init__(self, **request):
        self.request = request

    def __await__(self):
        return (yield self.request)


@lru_cache(maxsize=4096)
def adder(overlap):
    return overlap.adder([0] * len(overlap.neighbors))


class InMemory:
    """Treats the whole swarm as one group."""

    groups = 1

    def __init__(self, overlap, place, any_wide):
        self.overlap, self.place, self.tree = overlap, place, place.tree
        self.names, self.is_root = place.names, place.rank == 0
        self.any_wide = any_wide
        self.traffic, self.stopwatch = Traffic(), Stopwatch()

    async def exchange(self, v):
        self.traffic.global_sums -= 1
        await self.exchange_and_sum(v, ())

    async def sum(self, scalars):
        self.traffic.global_sums += 1
        return (await Round(scalars=scalars))["scalars"]

    async def exchange_and_sum(self, v, scalars):
        self.traffic.global_sums += 1
        self.traffic.exchanges += 1
        overlap = self.overlap if v.ndim == 1 else self.overlap.stacked(len(v))
        flat = v.reshape(-1)
        raw = flat[overlap.outgoing].tobytes()
        pieces = [raw[cut] for cut in overlap.cuts]
        answer = await Round(parcels={k: pieces[k] for k in overlap.direct}, scalars=scalars)
        await fold_wide(self, np.atleast_2d(v), np.add)
        if terms := [answer["parcels"].get(k, b"") for k in range(len(pieces))]:
            add = adder(overlap)
            terms.insert(overlap.place, flat[overlap.own].tobytes())
            add(flat, b"".join(terms))
        return answer["scalars"]

    async def exchange_max(self, v):
        await maximize(self, v)

    async def swap(self, parcels):
        self.traffic.exchanges += 1
        return (await Round(parcels=parcels))["parcels"]

    async def fold(self, up, down):
        if self.any_wide:
            await Round(steps=(up, down))

    async def gather(self, row):
        self.traffic.global_sums += 1
        return (await Round(row=row))["rows"]

    async def reduce(self, *records, rider=None, whole=True):
        self.traffic.global_sums += 1
        return (await Round(records=records, rider=rider))["records"]

    def repeat(self, rounds):
        return rounds

    async def offload(self, step, lane=None, name=None):
        return step()


def at_once(coroutine):
    try:
        coroutine.send(None)
    except StopIteration as done:
        return done.value
    raise AssertionError("a rider made a round")


def ride(nets, riders):
    """Up the tree from the leaves, and down again."""
    by_name = {
        net.overlap.name: (net.place, rider) for net, rider in zip(nets, riders, strict=True)
    }
    order, cargo = sorted(by_name, key=lambda name: by_name[name][0].depth), {}
    trouble = RiderStatus.NONE if all(riders) else RiderStatus.DECLINED
    for name in reversed(order):
        place, rider = by_name[name]
        if not trouble:
            at_once(rider.prepare())
            below = [cargo[child] for child in place.children]
            cargo[name] = None if rider.trouble else at_once(rider.up(below))
            trouble = rider.trouble
    for name in [] if trouble else order:
        place, rider = by_name[name]
        below = at_once(rider.down(cargo[name] if place.parent else None))
        cargo.update(zip(place.children, below, strict=True))
    for rider in filter(None, riders):
        rider.end(trouble)


def post(sent, net, parcels):
    sent.update({(net.overlap.name, net.overlap.neighbors[k]): p for k, p in parcels.items()})


def collect(sent, net, sources):
    return {k: sent.pop((net.overlap.neighbors[k], net.overlap.name)) for k in sources}


def fold(nets, steps):
    """Up the holders' trees, in which a parent comes first by depth and rank, and down again."""
    holders = [pair for pair in zip(nets, steps, strict=True) if pair[0].overlap.trees]
    holders.sort(key=lambda pair: (pair[0].place.depth, pair[0].place.rank))
    sent = {}
    for net, (up, _) in reversed(holders):
        post(sent, net, at_once(up(collect(sent, net, net.overlap.below))))
    for net, (_, down) in holders:
        post(sent, net, at_once(down(collect(sent, net, net.overlap.above))))
    assert not sent, "a parcel that nobody waits for"


def answers(nets, requests):
    assert all(request.keys() == requests[0].keys() for request in requests), "out of step"
    common = {"rows": [request.get("row") for request in requests]}
    if "records" in requests[0]:
        own, each = requests[0]["records"], (encode(request["records"]) for request in requests)
        total = msgpack.packb(reduce(partial(combine, own), each), default=methodcaller("item"))
        common["records"] = decode(own, msgpack.unpackb(total))
        ride(nets, [request["rider"] for request in requests])
    if "scalars" in requests[0]:
        columns = zip(*(request["scalars"] for request in requests), strict=True)
        common["scalars"] = [float(sum(column)) for column in columns]
    if "steps" in requests[0]:
        fold(nets, [request["steps"] for request in requests])
    if "parcels" not in requests[0]:
        return [common] * len(nets)
    sent = {}
    for net, request in zip(nets, requests, strict=True):
        post(sent, net, request["parcels"])
    return [{**common, "parcels": collect(sent, net, net.overlap.direct)} for net in nets]


async def _agent(net, block, options, x0):
    solver, task = Solver(), Task(block, options, None if x0 is None else x0[block.indices])
    info = await solver.matrix_info(net, task)
    first_pass = solver.along_tree.ride(net, task, info)
    (facts,) = await net.reduce(solver.facts(net, task, info), rider=first_pass)
    verdict = await solver.solve(net, task, info, facts, first_pass, lambda phase: None)
    return build_result(task, verdict, SolveStats(len(net.names)))


def connect(indices):
    """A collective for each agent's name and indices."""
    runs = {name: to_runs(held) for name, held in indices.items()}
    members = {name: Member(name, 0, 0, 0, "", held, 0, False) for name, held in runs.items()}
    survey, nets = plan_topology(members), []
    for name, held in indices.items():
        place = find_place(name, members, survey)
        others = [(other, runs[other]) for other in place.neighbors]
        overlap = find_overlap(name, held, others, place.holder_trees)
        nets.append(InMemory(overlap, place, any_wide=bool(survey.set_holders.size)))
    return nets


@np.errstate(all="ignore")  # as in a daemon
def run_together(nets, agents):
    replies = [None] * len(agents)
    while True:
        requests, parts = [], []
        for agent, reply in zip(agents, replies, strict=True):
            try:
                requests.append(agent.send(reply))
            except StopIteration as done:
                parts.append(done.value)
        if parts:
            assert not requests, "the agents disagree on when to stop"
            return parts
        replies = answers(nets, requests)


def solve_in_memory(blocks, x0=None, **options):
    nets = connect(dict(zip(numbered(len(blocks)), (b.indices for b in blocks), strict=True)))
    start = None if x0 is None else np.asarray(x0, float)
    settings = SolverOptions(**options)
    agents = [_agent(net, b, settings, start) for net, b in zip(nets, blocks, strict=True)]
    return join(run_together(nets, agents))
