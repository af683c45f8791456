"""A user's program with one agent of a chain: python chain_program.py PLACE SETTINGS.

Each line on standard input is JSON, with the `pause` of its gradient and options of `solve_nlp`.
It is answered with a line about the solution.
"""

import asyncio
import json
import sys
import time

import numpy as np

from dcg_net import Agent
from dcg_net.apps import NLP, solve_nlp


def part(place, pause=0.0):
    def gradient(x):
        time.sleep(pause)
        return np.sinh(x - place)

    return NLP(
        x0=np.zeros(2),
        cost=lambda x: np.cosh(x - place).sum(),
        gradient=gradient,
        hessian=lambda x, _: np.diag(np.cosh(x - place)),
        shared={f"joint {place}": [0], f"joint {place + 1}": [1]},
    )


async def main(place, settings):
    async with Agent(**settings) as agent:
        while line := await asyncio.to_thread(sys.stdin.readline):
            options = json.loads(line)
            solution = await solve_nlp(agent, part(place, options.pop("pause")), **options)
            keys = "status", "message", "steps", "cost", "residuals", "slowest"
            print(json.dumps({key: getattr(solution, key) for key in keys}), flush=True)


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), json.loads(sys.argv[2])))
