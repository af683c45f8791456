"""PETSc's CG on Open MPI ranks over loopback TCP, as Debian packages them."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from bench.measure import RTOL, Run, System

PYTHON = "/usr/bin/python3"
_CHOLESKY = {"sub_pc_type": "cholesky", "sub_pc_factor_shift_type": "positive_definite"}
SETUPS: dict[str, dict[str, str]] = {
    "none": {"pc_type": "none"},
    "jacobi": {"pc_type": "jacobi"},
    "bjacobi": {"pc_type": "bjacobi"},
    "bjacobi+cholesky": {"pc_type": "bjacobi", **_CHOLESKY},
    "asm+cholesky": {"pc_type": "asm", "pc_asm_type": "basic", **_CHOLESKY},
    "gamg": {"pc_type": "gamg"},
}


def _environment() -> dict[str, str] | None:
    installed = sorted(Path("/usr/lib/petscdir").glob("petsc*/*-real/lib/python3/dist-packages"))
    if not (installed and shutil.which("mpirun")):
        return None
    # Only a package that Debian merely recommends would put petsc4py on the path.
    found = {"PETSC_DIR": str(installed[-1].parents[2]), "PYTHONPATH": str(installed[-1])}
    return {**os.environ, **found, "OMP_NUM_THREADS": "1"}


class Petsc:
    def __init__(self, ranks: list[Any], folder: Path, startup: float) -> None:
        self._ranks, self._folder, self.startup = ranks, folder, startup

    def load(self, system: System, unit: int = 1) -> None:
        """Give each rank an equal share of the rows, in whole multiples of `unit`."""
        S, path = system.S, self._folder / "system.npz"
        cuts = np.linspace(0, S.shape[0] // unit, len(self._ranks) + 1).round().astype(int) * unit
        indptr, indices = S.indptr.astype(np.int32), S.indices.astype(np.int32)
        np.savez(path, indptr=indptr, indices=indices, data=S.data, s=system.s, cuts=cuts)
        self._ask(load=str(path))

    def solve(self, setup: str, max_iterations: int = 20_000) -> Run:
        out = self._folder / "x"
        answers = self._ask(
            options=SETUPS[setup], rtol=RTOL, max_iterations=max_iterations, out=str(out)
        )
        x = np.concatenate([np.load(f"{out}.{rank}.npy") for rank in range(len(answers))])
        seconds = median(answer["seconds"] for answer in answers)
        return Run(seconds, seconds, answers[0]["iterations"], x)

    def _ask(self, **order: Any) -> list[dict[str, Any]]:
        for rank in self._ranks:
            print(json.dumps(order), file=rank, flush=True)
        return [json.loads(rank.readline()) for rank in self._ranks]


@contextmanager
def petsc(count: int) -> Iterator[Petsc | None]:
    """Running ranks, or None where PETSc is not installed."""
    environment = _environment()
    if environment is None:
        print("PETSc is left out. On Debian: apt install python3-petsc4py-real openmpi-bin")
        yield None
        return
    # Ranks that spin while they wait would starve one another, unless each has a core.
    crowded = int(count > len(os.sched_getaffinity(0)))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        server = stack.enter_context(socket.socket(socket.AF_UNIX))
        server.bind(str(folder / "orders"))
        server.listen(count)
        server.settimeout(120)
        began = time.perf_counter()
        mpirun = (
            f"mpirun -n {count} --allow-run-as-root --oversubscribe --mca pml ob1 --mca btl "
            f"tcp,self --mca btl_tcp_if_include lo --mca mpi_yield_when_idle {crowded}"
        )
        script = Path(__file__).with_name("petsc_rank.py")
        command = [*mpirun.split(), PYTHON, "-P", str(script), str(folder / "orders")]
        stack.enter_context(subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL))
        connections = [stack.enter_context(server.accept()[0]) for _ in range(count)]
        ranks = [stack.enter_context(connection.makefile("rw")) for connection in connections]
        yield Petsc(ranks, folder, time.perf_counter() - began)
