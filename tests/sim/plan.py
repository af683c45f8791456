"""From a seed to a schedule: the swarm, its jobs, and the faults that will strike it."""

import itertools
import random
from dataclasses import dataclass, field

import networkx as nx

from dcg_net.net.holders import MAX_PAIRWISE
from dcg_net.net.messages import Member
from dcg_net.net.topology import find_place, plan_topology
from dcg_net.problem.overlap import to_runs
from dcg_net.solvers.preconditioners.factor import SMALL
from tests.problems import random_blocks

PATIENCE = 30.0

SLACK = 7.0
"""What getting together again may take: a dial that times out, the next one, and agreeing."""

OPTIONS = [
    {},
    {"relay": 9},
    {"preconditioner": "tree"},
    {"preconditioner": "schwarz"},
    {"preconditioner": "none"},
    {"preconditioner": "jacobi"},
    {"preconditioner": "block"},
    {"preconditioner": "none", "reorthogonalize": True},
    {"method": "cg-classic"},
    {"method": "admm", "rtol": 1e-2},
]
SHARES = [
    *["loop", "serving", "jobs", "jobs", "regrouping"],
    *["loop", "serving", "regrouping", "jobs", "loop"],
]
OPTIMIZATIONS = ["qp", "nlp"]
IN_TWELVE = {2: "qp", 5: "nlp", 7: "qp"}
"""By a seed's remainder. The other seeds are divided as in SHARES. An NLP costs the most."""
WIDE_REMAINDER = 6
"""One seed in 11 has a larger swarm, with wide indices. As 11 is prime, they are of every kind."""
LOOPS = ["loop", *OPTIMIZATIONS]
KINDS = [
    *["kill"] * 4,
    *["power cut"] * 2,
    *["freeze", "long step", "reset", "one-sided reset", "silent link", "partition", "deafness"],
]


@dataclass
class Fault:
    kind: str
    after: tuple[str, int]
    """An event, and how often it must have happened. See `World.mark`."""
    deliveries: int = 0
    """How many more packets arrive first, unless the last job ends sooner."""
    seconds: float | None = 0.0
    """Until it is mended, or None for never."""
    victim: str = "any"
    """A name, or any, leaf, root, first, or latest: the agent that the event happened to."""
    moves: bool = False
    """A crashed daemon returns at a new address."""
    changes: bool = False
    """It first returns with a different block."""


@dataclass
class Plan:
    seed: int
    names: list[str]
    jobs: list[tuple[list, dict]]
    """The blocks and the options of each."""
    ways_in: dict[str, list[str]]
    faults: list[Fault] = field(default_factory=list)
    kind: str = "jobs"
    """Or loop, qp, nlp, serving or regrouping. These take at most index sets and options from
    `jobs`."""
    stepped: bool = True
    """Whether a loop's calls have steps. Without them, nobody skips a call or crashes."""
    firewalled: set = field(default_factory=set)
    operators: tuple = ()
    """Agents whose every product is an offloaded step."""
    launched: bool = False
    """Jobs are numbered and handed out as the launcher does it, and daemons stay up."""
    mistakes: dict = field(default_factory=dict)
    """Settings that an agent has wrong."""
    stagger: float = 0.0
    """The daemons start within this time."""
    idle: float = 0.0
    """From a daemon's start to its first job."""
    latency: float = 0.002
    peer_timeout: float = 2.0

    @property
    def heals(self):
        return all(fault.seconds is not None for fault in self.faults)

    def neighbors(self, job):
        """The links of a job. Of a wide index's holders, only the product can say which."""
        runs = {n: to_runs(b.indices) for n, b in zip(self.names, self.jobs[job][0], strict=True)}
        members = {name: Member(name, 0, 0, 0, "", held, 0, False) for name, held in runs.items()}
        survey = plan_topology(members)
        linked = {name: find_place(name, members, survey).neighbors for name in self.names}
        graph = nx.empty_graph(self.names)
        graph.add_edges_from(p for p in itertools.combinations(linked, 2) if p[1] in linked[p[0]])
        return graph

    def sharers(self, job):
        """Every two agents with an index in common."""
        held = {n: set(b.indices) for n, b in zip(self.names, self.jobs[job][0], strict=True)}
        return nx.Graph((a, b) for a, b in itertools.combinations(held, 2) if held[a] & held[b])


def _kind_of(seed, kind):
    return kind or IN_TWELVE.get(seed % 12) or SHARES[seed % len(SHARES)]


def has_wide_indices(seed, kind=None):
    return seed % 11 == WIDE_REMAINDER and _kind_of(seed, kind) in SHARES


def draw(seed, kind=None):
    rng = random.Random(seed)
    kind = _kind_of(seed, kind)
    sizes = [2, 3, 3, 3, 4, 4, 5] if kind == "nlp" else [2, 3, 3, 3, 4, 4, 4, 5, 5, 7]
    letters, index_sets = "abcdefghij", _index_sets
    if has_wide_indices(seed, kind):
        letters, index_sets, sizes = "abcdefghijkl", _wide_index_sets, [9, 10, 10, 11, 12]
    names = rng.sample(letters, rng.choice(sizes))
    jobs, sets = [], index_sets(rng, len(names))
    for _ in range(rng.choice([1, 1, 1, 1, 2, 2, 3])):
        jobs.append((random_blocks(sets, rng.getrandbits(32)), rng.choice(OPTIONS)))
        sets = rng.choice([sets, index_sets(rng, len(names))])
    ways_in = {name: [rng.choice(names[:k])] if k else [] for k, name in enumerate(names)}
    plan = Plan(seed, names, jobs, ways_in, kind=kind)
    plan.launched = rng.random() < 0.2 and plan.kind == "jobs"
    operators = 0.15 if plan.kind == "loop" else 0.05
    plan.operators = tuple(name for name in names if rng.random() < operators)
    plan.stagger = rng.choice([0.0, 0.05, 2.0])
    plan.latency = rng.choice([0.0002, 0.002, 0.02])
    plan.peer_timeout = rng.choice([2.0, 3.0])
    if not plan.launched and rng.random() < 0.25 and plan.kind != "regrouping":
        _add_firewalls(rng, plan)
    _add_faults(rng, plan)
    if plan.kind != "jobs":
        _spread_faults(rng, plan)
    return plan


def _spread_faults(rng, plan):
    """Over a longer life, in which a daemon's block may change."""
    agents, first = len(plan.names), plan.faults[0]
    first.changes = False
    if first.after[0] != "started":
        first.after = rng.choice(["began", "returned"]), rng.randint(1, 3 * agents)
    if plan.kind in OPTIMIZATIONS and first.after[0] != "started":  # fewer calls, of more rounds
        first.after = rng.choice([("began", 1), ("began", agents), ("returned", 1)])
        longest = 250 if plan.kind == "nlp" else 80
        first.deliveries = rng.randrange(rng.choice([10, longest, longest]) * agents)
    if plan.kind in LOOPS and rng.random() < 0.2:
        plan.stepped = False
        plan.faults = [f for f in plan.faults if f.kind not in ("kill", "power cut")]


def _index_sets(rng, agents):
    shape = rng.choice(["line", "tree", "mesh", "crowd", "groups", "groups"])
    fresh = itertools.count()
    sets = [[next(fresh) for _ in range(rng.randint(1, 3))] for _ in range(agents)]
    holders = [(k, k - 1 if shape == "line" else rng.randrange(k)) for k in range(1, agents)]
    if shape == "groups":
        holders = [pair for pair in holders if rng.random() < 0.5]
    elif shape != "line" and shape != "tree":
        size = 2 if shape == "mesh" else rng.randint(2, agents)
        holders += [rng.sample(range(agents), size) for _ in range(agents // 2)]
    for sharing in holders:
        index = next(fresh)
        for k in sharing:
            sets[k].append(index)
    if rng.random() < 0.04:  # a block so large that it is factored beside the event loop
        sets[0] += itertools.islice(fresh, SMALL)
    rng.shuffle(sets)
    return sets


def _wide_index_sets(rng, agents):
    """One to three sets of many holders, alone or on top of other overlaps."""
    alone = rng.random() < 0.4
    sets = [[k] for k in range(agents)] if alone else _index_sets(rng, agents)
    fresh = itertools.count(1 + max(map(max, sets)))
    for _ in range(rng.choice([1, 1, 2, 3])):
        indices = list(itertools.islice(fresh, rng.choice([1, 2])))
        for held in rng.sample(sets, rng.choice([agents, MAX_PAIRWISE + 1, MAX_PAIRWISE + 1])):
            held += indices
    return sets


def _add_firewalls(rng, plan):
    """Ways in can be dialed, neighbors at least one way round, and perhaps nobody else at all."""
    graphs, sparse = list(map(plan.neighbors, range(len(plan.jobs)))), rng.random() < 0.5
    if plan.kind in ("qp", "nlp", "serving"):  # the optimizer picks other pairs of a wide index
        graphs = [plan.sharers(job) for job in range(len(plan.jobs))]
    for pair in itertools.combinations(plan.names, 2):
        needed = any(graph.has_edge(*pair) for graph in graphs)
        both = [pair, pair[::-1]]
        closed = both if sparse and not needed else [rng.choice(both)]
        plan.firewalled.update((a, b) for a, b in closed if b not in plan.ways_in[a])


def _add_faults(rng, plan):
    agents, job = len(plan.names), rng.randrange(len(plan.jobs))
    after, deliveries = rng.choice(
        [
            (("started", 1), rng.randrange(12 * agents)),
            (("began", job * agents + 1), rng.randrange(3 * agents)),
            (("began", (job + 1) * agents), rng.randrange(12 * agents)),
            (("began", (job + 1) * agents), rng.randrange(40 * agents)),
            (("kept", job * agents + rng.randint(1, agents)), rng.randrange(agents)),
            (("returned", job * agents + 1), rng.randrange(2 * agents)),
        ]
    )
    left = PATIENCE - SLACK - plan.stagger
    for number in range(rng.choice([1, 1, 2, 2, 3, 4])):
        seconds = rng.choice([0.001, 0.05, 0.5, 1.0, 2.0, 3.0, 4.0, 5.0, left])
        seconds = min(seconds, left)
        left -= seconds + 2 * plan.peer_timeout
        victim = rng.choice(["any", "any", "leaf", "root", "first", "latest"])
        fault = Fault(rng.choice(KINDS), after, deliveries, seconds, victim, rng.random() < 0.4)
        plan.faults.append(fault)
        if left <= 0:
            break
        after = rng.choice([("struck", number + 1), *[("mended", number + 1)] * 2])
        deliveries = rng.randrange(rng.choice([1, 4, 12]) * agents)
    first, last = plan.faults[0], plan.faults[-1]
    if first is last and first.kind == "kill" and first.after == ("began", (job + 1) * agents):
        first.changes = not plan.launched and first.seconds < 10 and rng.random() < 0.6
    if last.kind in ("kill", "power cut", "freeze", "partition") and rng.random() < 0.12:
        last.seconds = None
