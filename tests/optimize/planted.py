"""Random swarms of QPs around a chosen point, and their constraints as a central solver sees them.

A test starts from agents with variables and no constraints, and plants the ones that it needs.
"""

from dataclasses import dataclass, field

import numpy as np

from dcg_net.apps import QP

NAMES = ["west", "north", "east", "south", "hub", "annex"]
"""Not in alphabetical order, so that a list has to be sorted on purpose."""


@dataclass(eq=False)
class Row:
    """lower ≤ normal · x ≤ upper, where x has all the swarm's variables."""

    kind: str
    """One of lb, ub, G, F and A."""
    normal: np.ndarray
    lower: float
    upper: float
    holders: list[str]


@dataclass
class Swarm:
    variables: dict[str, np.ndarray]
    """Where each agent's variables stand in x. One that stands at several agents is shared."""
    B: dict[str, np.ndarray] = field(default_factory=dict)
    c: dict[str, np.ndarray] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)

    @property
    def n(self):
        return 1 + max(variables.max() for variables in self.variables.values())

    def users(self, variable):
        return [name for name, variables in self.variables.items() if variable in variables]

    def private(self, name):
        return np.array([k for k in self.variables[name] if len(self.users(k)) == 1], int)

    def own(self, name, *kinds):
        """An agent's rows of these kinds, one kind after the other."""
        return [r for kind in kinds for r in self.rows if r.kind == kind and name in r.holders]

    def bound(self, name, kind, variable, value):
        """Gives the new bound, which replaces any of its kind on that variable at that agent."""
        replaced = [row for row in self.own(name, kind) if row.normal[variable]]
        limits = (value, np.inf) if kind == "lb" else (-np.inf, value)
        bound = Row(kind, np.eye(self.n)[variable], *limits, [name])
        self.rows = [row for row in self.rows if row not in replaced] + [bound]
        return bound

    def add(self, kind, normal, lower, upper, holders):
        """A coupling row must reach only its holders' private variables."""
        self.rows.append(Row(kind, normal, lower, upper, list(holders)))
        return self.rows[-1]

    def labels(self, name):
        """An agent's constraints, by the pairs that `Solution.conflicts` has for them."""
        variables, coupling = self.variables[name], [r for r in self.rows if r.kind == "A"]
        labels = {
            (r.kind, int(r.normal[variables].argmax())): r for r in self.own(name, "lb", "ub")
        }
        labels |= {(kind, k): r for kind in "GF" for k, r in enumerate(self.own(name, kind))}
        return labels | {("A", k): r for k, r in enumerate(coupling) if name in r.holders}

    def arguments(self, name):
        """Those of an agent's `QP`."""
        variables, labels = self.variables[name], self.labels(name)

        def matrix(rows):
            return np.array([row.normal[variables] for row in rows]).reshape(-1, variables.size)

        bounds = {"lb": np.full(variables.size, -np.inf), "ub": np.full(variables.size, np.inf)}
        for (kind, k), row in labels.items():
            if kind in bounds:
                bounds[kind][k] = row.lower if kind == "lb" else row.upper
        G, F, A = (self.own(name, kind) for kind in "GFA")
        return bounds | {
            "B": self.B[name],
            "c": self.c[name],
            "G": matrix(G),
            "e": np.array([row.upper for row in G]),
            "F": matrix(F),
            "lower": np.array([row.lower for row in F]),
            "upper": np.array([row.upper for row in F]),
            "A": matrix(A),
            "b": np.array([row.upper * (row.holders[0] == name) for row in A]),
            "indices": np.array([k for kind, k in labels if kind == "A"], int),
            "at_most": np.array([row.lower < row.upper for row in A], bool),
            "shared": {f"x{v}": k for k, v in enumerate(variables) if len(self.users(v)) > 1},
        }

    def parts(self):
        return {name: QP(**self.arguments(name)) for name in self.variables}


def random_swarm(random, agents, links):
    """Each agent has 2 to 4 private variables, and each list of names in `links` shares one."""
    users = [[name] for name in agents for _ in range(random.integers(2, 5))] + list(links)
    variables = {name: [k for k, names in enumerate(users) if name in names] for name in agents}
    return Swarm({name: random.permutation(held) for name, held in variables.items()})


def some(random, items, least=1, most=None):
    """A random choice of them, in random order."""
    count = random.integers(least, min(most or len(items), len(items)) + 1)
    return [items[k] for k in random.permutation(len(items))[:count]]
