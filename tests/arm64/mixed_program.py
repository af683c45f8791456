"""One of four agents, on whichever processor: python mixed_program.py PLACE ADDRESS JOIN.

It prints its answers as JSON, which keeps every bit of a float.
"""

import asyncio
import json
import platform
import sys

import numpy as np

from dcg_net import Agent, Block
from dcg_net.apps import QP, solve_qp

AGENTS, OWN, SHARED = 4, 12, 4
UNKNOWNS = AGENTS * OWN
SOLVES = [
    *({"preconditioner": name} for name in ("tree", "schwarz", "block", "jacobi", "none")),
    {"relay": SHARED},
    {"method": "cg-classic"},
    {"method": "admm"},
]


def terms(place):
    """Indices on a ring, a matrix and a vector. Whole numbers make them the same everywhere."""
    random = np.random.default_rng(place)
    indices = (OWN * place + np.arange(OWN + SHARED)) % UNKNOWNS
    factor = random.integers(-9, 10, (3 * indices.size, indices.size))
    return indices, factor.T @ factor / 700, random.integers(-99, 100, indices.size) / 7


def part(place):
    """The same terms as a QP's cost, with bounds, and a limit on the sum of all variables."""
    _, B, c = terms(place)
    shared = {
        f"joint {place}": range(SHARED),
        f"joint {(place + 1) % AGENTS}": range(OWN, OWN + SHARED),
    }
    row = [np.arange(c.size) < OWN]
    return QP(B=B, c=c, lb=-2, ub=2, A=np.array(row, float), b=[3.0], shared=shared)


async def main(place, address, join):
    said = {"machine": platform.machine(), "solves": []}
    settings = {"listen": address, "join": join, "patience": 600, "peer_timeout": 60}
    async with Agent(f"a{place}", AGENTS, **settings) as agent:
        for options in SOLVES:
            result = await agent.solve(Block(*terms(place)), rtol=1e-10, **options)
            common = [result.status, result.iterations, result.residual_norm]
            said["solves"].append({"x": result.x.tolist(), "common": common})
        solution = await solve_qp(agent, part(place))
        common = [solution.status, solution.steps, solution.cost, solution.lam.tolist()]
        said["qp"] = {"x": solution.x.tolist(), "common": common}
    print(json.dumps(said))


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), *sys.argv[2:]))
