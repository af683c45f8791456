"""Print the block_id of several blocks, and of one block under each option of release N."""

import asyncio
import json
import sys

import numpy as np
from scipy import sparse

from dcg_net import Agent, Block

S, s = np.array([[2.0, -1, 0], [-1, 2, 0], [0, 0, 0.1]]), [1, 0, 1 / 3]
BLOCKS = {
    "dense": Block([2, 0, 1], S, s),
    "sparse": Block([2, 0, 1], sparse.csr_array(S), s),
    "full size": Block(S=S, s=s),
    "another s": Block([2, 0, 1], S, s).with_rhs([1, 2, 3]),
    "named, with a size": Block([3, 0, 1], S, s, name="north", size=7),
}
OPTIONS = [
    *({"method": name} for name in ("cg-classic", "admm")),
    *({"preconditioner": name} for name in ("none", "jacobi", "block", "schwarz")),
    {"method": "admm", "rho": 2},
    {"rtol": 1e-10},
    {"atol": 1e-3},
    {"max_iterations": 0},
    {"reorthogonalize": True},
]
if int(sys.argv[1]) >= 2:
    OPTIONS += [{"preconditioner": "tree"}, {"relay": 5}]


async def main():
    cases = {name: (block, {}) for name, block in BLOCKS.items()}
    cases |= {str(options): (BLOCKS["dense"], options) for options in OPTIONS}
    async with Agent("north", 1) as agent:
        return {
            name: (await agent.solve(block, **options)).block_id
            for name, (block, options) in cases.items()
        }


if __name__ == "__main__":
    print(json.dumps(asyncio.run(main())))
