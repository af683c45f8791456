"""A part file as the input of one daemon."""

from pathlib import Path
from typing import Any

import numpy as np

from dcg_net.agent.jobs.part import PartTask
from dcg_net.agent.part_results import read_part_result
from dcg_net.agent.results import holds_qp_result
from dcg_net.errors import InputError
from dcg_net.files.matrices import read_start
from dcg_net.files.source import locate
from dcg_net.files.variables import index_base
from dcg_net.optimize.problems.part import data_of
from dcg_net.optimize.problems.qp import QP
from dcg_net.optimize.warm_start import given_start
from dcg_net.solvers.options import SolverOptions


def part_task(path: Path, options: SolverOptions, max_steps: int, x0: Path | None) -> PartTask:
    qp = QP.load(path)
    return PartTask(qp, options, max_steps, part_start(x0, qp) if x0 else None, index_base(path))


def part_start(path: Path, qp: QP) -> Any:
    """From this agent's result, from one value for each variable, or from a split QP's whole x."""
    data, (file, variable) = data_of(qp), locate(path)
    if not variable and holds_qp_result(file):
        solution = read_part_result(file).solution
        try:
            given_start(solution, np.zeros(data.n), (data.e.size, data.lower.size), data.b.size)
        except InputError as error:
            raise InputError(f"{path}: {error} Is it another agent's result?") from None
        return solution
    indices, x, passed_over = read_start(path)
    if indices is not None:
        raise InputError(f"{path}: this is the result of a block, and no start for a QP.")
    if qp.variables is not None and x.size > qp.variables.max():
        return x[qp.variables]
    if x.size != data.n:
        raise InputError(
            f"{path}: it has {x.size} entries, but the part has {data.n} variables. Give one for "
            f"each, or this agent's earlier result.{passed_over}"
        )
    return x
