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


def load(path: str) -> tuple[Any, Any]:
    stored = np.load(path)
    first, last = (int(row) for row in stored["cuts"][WORLD.rank : WORLD.rank + 2])
    size, rows = int(stored["cuts"][-1]), stored["indptr"][first : last + 1]
    entries = slice(rows[0], rows[-1])
    csr = rows - rows[0], stored["indices"][entries], stored["data"][entries]
    S = PETSc.Mat().createAIJ([(last - first, size)] * 2, csr=csr, comm=WORLD)
    S.assemble()
    S.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    s = S.createVecLeft()
    s.array[:] = stored["s"][first:last]
    return S, s


def solve(S: Any, s: Any, order: dict[str, Any]) -> dict[str, Any]:
    options = PETSc.Options()
    for key, value in order["options"].items():
        options[key] = value
    ksp, x = PETSc.KSP().create(WORLD), S.createVecRight()
    ksp.setOperators(S)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=order["rtol"], atol=0, divtol=1e30, max_it=order["max_iterations"])
    ksp.setFromOptions()
    WORLD.barrier()
    began = time.perf_counter()
    ksp.solve(s, x)
    seconds = time.perf_counter() - began
    np.save(f"{order['out']}.{WORLD.rank}.npy", x.array)
    answer = {"seconds": seconds, "iterations": ksp.getIterationNumber()}
    ksp.destroy()
    for key in order["options"]:
        del options[key]
    return answer


def main() -> None:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(sys.argv[1])
        for line in connection.makefile():
            order = json.loads(line)
            if "load" in order:
                system, answer = load(order["load"]), {}
            else:
                answer = solve(*system, order)
            connection.sendall(json.dumps(answer).encode() + b"\n")


main()
