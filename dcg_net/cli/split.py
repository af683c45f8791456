"""dcg-net split"""

from pathlib import Path
from typing import Annotated

import typer

from dcg_net.cli import options as o
from dcg_net.cli.logs import warn
from dcg_net.cli.saving import save_problem
from dcg_net.values.names import counted


def command(
    matrix: Annotated[
        Path,
        typer.Argument(
            metavar="MATRIX|QP_FILE", help="A symmetric matrix, or a file that optimize reads."
        ),
    ],
    agents: Annotated[int, typer.Option(metavar="N", help="How many blocks or parts to make.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where their files go.")],
    rhs: o.Rhs = None,
) -> None:
    """Split an assembled system into blocks, or a whole QP into parts, with a file for each.

    Example: dcg-net split stiffness.mtx --rhs load.csv --agents 8 --out problem

    Example: dcg-net split dispatch.mps --agents 4 --out problem
    """
    from dcg_net.cli.inputs import split_file, split_program
    from dcg_net.files.programs import holds_program

    if rhs is None and matrix.is_file() and holds_program(matrix):
        program, parts, _ = split_program(matrix, agents)
        over = save_problem(parts, out, [matrix])
        if program.r or program.sign < 0:
            objective = "cost" + (f" {program.r:+.15g}" if program.r else "")
            objective = objective if program.sign > 0 else f"-({objective})"
            warn(f"{matrix}: the parts minimize a cost, and the file's objective is {objective}.")
        most = max(part.variables.size for part in parts.values() if part.variables is not None)
        print(f"Wrote {counted(agents, 'part')} of up to {most:,} variables to {out}{over}.")
        return
    blocks = split_file(matrix, rhs, agents)
    over = save_problem({str(block.name): block for block in blocks}, out, [matrix, rhs])
    most = max(block.indices.size for block in blocks)
    print(f"Wrote {counted(agents, 'block')} of up to {most:,} indices to {out}{over}.")
