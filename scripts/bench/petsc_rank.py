"""One PETSc rank. It runs under the system's Python, and takes orders on a Unix socket.

Between orders it blocks on that socket, and so takes no CPU from the other solvers' runs.
"""

import json
import socket
import sys
import time
from typing import Any

import numpy as np
from petsc4py import PETSc

WORLD = PETSc.COMM_WORLD


class Share:
    """This rank's rows, and the solvers that have been set up on them."""

    def __init__(self, path: str) -> None:
        stored = np.load(path)
        first, last = (int(row) for row in stored["cuts"][WORLD.rank : WORLD.rank + 2])
        rows = stored["indptr"][first : last + 1]
        entries = slice(rows[0], rows[-1])
        self._sizes = [(last - first, int(stored["cuts"][-1]))] * 2
        self._csr = rows - rows[0], stored["indices"][entries], stored["data"][entries]
        self._sides = stored["sides"][:, first:last]
        self._kept: dict[str, tuple[Any, Any]] = {}
        self._factors: dict[str, float] = {}

    def drop(self, *setups: str) -> None:
        for setup in setups or list(self._kept):
            for kept in self._kept.pop(setup, ()):
                kept.destroy()

    def _solver(self, order: dict[str, Any]) -> tuple[Any, Any]:
        S = PETSc.Mat().createAIJ(self._sizes, csr=self._csr, comm=WORLD)
        S.assemble()
        S.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        S.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        ksp = PETSc.KSP().create(WORLD)
        ksp.setOperators(S)
        ksp.setType(order["options"].get("ksp_type", "cg"))
        if ksp.getType() == "cg":
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setFromOptions()
        return ksp, S

    def solve(self, order: dict[str, Any]) -> dict[str, Any]:
        setup, factor, options = order["setup"], order["factor"], PETSc.Options()
        for key, value in order["options"].items():  # inner solvers read theirs during the solve
            options[key] = value
        if order["afresh"]:
            self.drop(setup)
        if setup not in self._kept:
            self._kept[setup], self._factors[setup] = self._solver(order), 1
        ksp, S = self._kept[setup]
        if factor != self._factors[setup]:
            S.scale(factor / self._factors[setup])
            self._factors[setup] = factor
        x, s = S.createVecs()
        s.array[:] = factor * self._sides[order["side"]]
        ksp.setTolerances(rtol=order["rtol"], atol=0, divtol=1e30, max_it=order["max_iterations"])
        WORLD.barrier()
        began = time.perf_counter()
        ksp.solve(s, x)
        seconds = time.perf_counter() - began
        WORLD.barrier()  # or a rank that saves its part would take the core from one that solves
        np.save(f"{order['out']}.{WORLD.rank}.npy", x.array)
        for key in order["options"]:
            del options[key]
        x.destroy()
        s.destroy()
        return {
            "seconds": seconds,
            "iterations": ksp.getIterationNumber(),
            "residual": ksp.getResidualNorm(),
        }


def main() -> None:
    share: Any = None
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(sys.argv[1])
        for line in connection.makefile():
            order = json.loads(line)
            if "load" in order:
                if share:
                    share.drop()
                share, answer = Share(order["load"]), {}
            else:
                answer = share.solve(order)
            connection.sendall(json.dumps(answer).encode() + b"\n")


main()
