"""The first release as one more solver of a system that today's code has built."""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bench.measure import Run, System
from bench.versions import running

_SOLVE = """
import pathlib, pickle, time
import numpy as np
from dcg_net import Block, Swarm

folder = pathlib.Path({folder!r})
parts = pickle.loads((folder / "blocks").read_bytes())
swarm = Swarm(len(parts))

def answer(factor, options):
    blocks = [Block(indices, S * factor, s * factor, name=name) for indices, S, s, name in parts]
    began = time.perf_counter()
    result = swarm.solve(blocks, **options)
    seconds = time.perf_counter() - began
    np.save(folder / "x.npy", result.x)
    return seconds, result.seconds, result.iterations, result.converged, result.residual_norm
"""


@contextmanager
def released_swarm(tree: Path, system: System) -> Iterator[Callable[..., Run]]:
    """Yields what `ours` is for today's code. The daemons start with the first solve."""
    with tempfile.TemporaryDirectory() as folder:
        parts = [(block.indices, block.S, block.s, block.name) for block in system.blocks]
        Path(folder, "blocks").write_bytes(pickle.dumps(parts))
        with running(tree, _SOLVE.format(folder=folder)) as answer:

            def solve(factor: float = 1, **options: Any) -> Run:
                seconds, phases, iterations, converged, residual = answer(factor, options)
                system.verify(np.load(Path(folder, "x.npy")), converged, residual / factor, options)
                return Run(seconds, phases["iterate"], iterations, setting_up=phases["setup"])

            yield solve
