"""PETSc's CG, and MUMPS, on Open MPI ranks over loopback TCP, as Debian packages them."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psutil

from bench.measure import RTOL, Run, System

PYTHON = "/usr/bin/python3"
MAX_ITERATIONS = 300
"""A choice that needs more is several times behind the best, and is left out."""
_CHOLESKY = {"sub_pc_type": "cholesky", "sub_pc_factor_shift_type": "positive_definite"}
_MUMPS = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": "1"}
SETUPS: dict[str, dict[str, str]] = {
    "none": {"pc_type": "none"},
    "jacobi": {"pc_type": "jacobi"},
    "bjacobi": {"pc_type": "bjacobi"},
    "bjacobi+cholesky": {"pc_type": "bjacobi", **_CHOLESKY},
    "asm+cholesky": {"pc_type": "asm", "pc_asm_type": "basic", **_CHOLESKY},
    "gamg": {"pc_type": "gamg", "pc_gamg_reuse_interpolation": "true"},
    "MUMPS": _MUMPS,
    "MUMPS without CG": {"ksp_type": "preonly", **_MUMPS},
}
REDUNDANT: dict[str, dict[str, str]] = {
    "redundant": {
        "pc_type": "redundant",
        "redundant_pc_type": "cholesky",
        "redundant_pc_factor_shift_type": "nonzero",
    },
    "redundant+MUMPS": {"pc_type": "redundant", **{f"redundant_{k}": v for k, v in _MUMPS.items()}},
}
"""These give every rank all of S, so they solve another problem than ours."""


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
        self._systems: Sequence[System] = ()

    def load(self, systems: Sequence[System], unit: int = 1) -> None:
        """Give each rank an equal share of the rows, in whole multiples of `unit`.

        The systems differ only in s. All solvers that the ranks have kept are dropped.
        """
        self._systems, S, path = systems, systems[0].S, self._folder / "system.npz"
        cuts = np.linspace(0, S.shape[0] // unit, len(self._ranks) + 1).round().astype(int) * unit
        indptr, indices = S.indptr.astype(np.int32), S.indices.astype(np.int32)
        sides = [system.s for system in systems]
        np.savez(path, indptr=indptr, indices=indices, data=S.data, sides=sides, cuts=cuts)
        self._ask(load=str(path))

    def solve(
        self,
        setup: str,
        factor: float = 1,
        side: int = 0,
        *,
        steps: int | None = None,
        afresh: bool = False,
    ) -> Run:
        """Solve `factor` times the system numbered `side`, in at most `steps` iterations if given.

        Unless `afresh`, a set-up keeps its matrix and KSP. With the factor of its last solve it so
        keeps its factorization, and with another what PETSc keeps for an unchanged pattern. Only
        KSPSolve is timed: S and s are in place before it, and x is gathered after.
        """
        out, system = self._folder / "x", self._systems[side]
        answers = self._ask(
            setup=setup,
            options=(SETUPS | REDUNDANT)[setup],
            afresh=afresh,
            factor=factor,
            side=side,
            rtol=RTOL,
            max_iterations=steps or MAX_ITERATIONS,
            out=str(out),
        )
        x = np.concatenate([np.load(f"{out}.{rank}.npy") for rank in range(len(answers))])
        seconds, first = median(answer["seconds"] for answer in answers), answers[0]
        solved = system.solved_by(x, 2)
        right = solved or (steps is not None and system.leaves(x, first["residual"] / factor))
        return Run(seconds, seconds, first["iterations"], right=right, finished=solved)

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
    if (busy := psutil.cpu_percent(interval=1)) > 20:
        print(f"(the cores are {busy:.0f}% busy, which slows MPI far more than it does us)")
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
