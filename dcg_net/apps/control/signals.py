"""The check that what the agents publish, read and couple fits together.

The agents gather this whenever any of them has a new model. Names travel as digests.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from dcg_net.apps.control.transcription import ControlProblem
from dcg_net.errors import InputError
from dcg_net.net import codec
from dcg_net.optimize.formulation.numbering import digest_of
from dcg_net.optimize.problems.inputs import label_of
from dcg_net.values.arrays import Vector
from dcg_net.values.names import counted, listing


def describe(problem: ControlProblem) -> bytes:
    published = [(_key(name), f.numel_out(0)) for name, f in problem.published.items()]
    coupled = [(_key(k), rows.has_input.tolist()) for k, (rows, _) in problem.couplings.items()]
    return codec.pack([problem.dt, published, coupled])


def check(problem: ControlProblem, agents: list[str], described: list[bytes]) -> Vector:
    """Raise `InputError` for this agent's names that do not fit.

    Returns 1 for each entry of its couplings that depends on an input at any agent.
    """
    publishers: dict[bytes, dict[str, Any]] = defaultdict(dict)
    terms: dict[bytes, dict[str, Any]] = defaultdict(dict)
    for agent, (dt, *both) in zip(agents, map(codec.unpack, described), strict=True):
        if dt and problem.dt and not math.isclose(dt, problem.dt):
            raise InputError(f"dt is {problem.dt}, but {dt} at {agent}. Give every agent the same.")
        for found, own in zip((publishers, terms), both, strict=True):
            for key, value in own:
                found[key][agent] = value
    for name in problem.published:
        if len(who := publishers[_key(name)]) > 1:
            raise InputError(f"publishes has {name!r}, at {listing([*who])}. Only one agent may.")
    for name, size in problem.model.read_sizes.items():
        if not (who := publishers[_key(name)]):
            raise InputError(f"reads has {name!r}, which no agent publishes.")
        for agent in (agent for agent, published in who.items() if published != size):
            sizes = f"{counted(size, 'value')}, but {agent} publishes {who[agent]}"
            raise InputError(f"reads[{name!r}] has {sizes}.")
    early = [np.zeros(0)]
    for name, (_, senses) in problem.couplings.items():
        for agent, other in terms[_key(name)].items():
            if len(other) != senses.size:
                sizes = f"{counted(senses.size, 'row')}, but {len(other)} at {agent}"
                raise InputError(f"coupling[{name!r}] has {sizes}.")
        early.append(np.max(list(terms[_key(name)].values()), axis=0))
    return np.concatenate(early)


def _key(name: Any) -> bytes:
    return digest_of(label_of(name))
