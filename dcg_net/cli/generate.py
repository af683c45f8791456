"""dcg-net generate"""

from pathlib import Path
from typing import Annotated

import typer

from dcg_net.cli.rows import show_rows
from dcg_net.cli.saving import save_problem
from dcg_net.net.limits import MAX_MEMBERS
from dcg_net.values.names import counted

app = typer.Typer(no_args_is_help=True, help="Write a made-up problem to try things on.")


@app.command()
def sensors(
    topology: Annotated[
        str,
        typer.Option(
            metavar="SHAPE|FILE",
            help="path, star, weak, strong or random; or an edge list, GML or GraphML file.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the files go.")],
    sensors: Annotated[int | None, typer.Option(metavar="N", help="Default 10.")] = None,
    edges: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Default, a sensor: 1.3 if weak, 2.5 if strong, 1.5 if random."
        ),
    ] = None,
    measurements: Annotated[int, typer.Option(metavar="N", help="Of each sensor.")] = 10,
    parameters: Annotated[int, typer.Option(metavar="N", help="The length of θ.")] = 10,
    noise: Annotated[float, typer.Option(help="Its standard deviation.")] = 1e-3,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes the random numbers.")] = 0,
) -> None:
    """Write the paper's sensor-fusion problem, for dcg-net fuse and dcg-net solve.

    Example: dcg-net generate sensors --topology weak --out field

    Example: dcg-net generate sensors --topology backbone.graphml --measurements 3 --out field
    """
    from dcg_net.apps.sensing.folders import MEASUREMENTS, write_problem
    from dcg_net.apps.sensing.problems import sensor_problem

    problem = sensor_problem(
        topology,
        sensors=sensors,
        edges=edges,
        measurements=measurements,
        parameters=parameters,
        noise=noise,
        seed=seed,
    )
    has_blocks = write_problem(problem, out)
    size = f"{counted(len(problem.data), 'sensor')} and {counted(len(problem.edges), 'edge')}"
    print(f"Wrote {size} to {out}.")
    show_rows(
        {
            f"{MEASUREMENTS}/": "each sensor's M and y, and the topology, for dcg-net fuse",
            "NAME.npz": "each sensor's block, for dcg-net solve"
            if has_blocks
            else "not written: a block needs as many measurements as parameters",
            "truth.csv": "the θ that was measured",
        }
    )


@app.command()
def households(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the part files go.")],
    agents: Annotated[
        int, typer.Option(metavar="N", help="How many households.", min=1, max=MAX_MEMBERS)
    ] = 10,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes the random numbers.", min=0)] = 0,
) -> None:
    """Write a QP for dcg-net optimize: households' batteries under the limit of one feeder.

    Example: dcg-net generate households --agents 10 --out street
    """
    from dcg_net.apps import households as example

    parts = {name: home.qp() for name, home in example.households(agents, seed).items()}
    over = save_problem(parts, out)
    print(f"Wrote {counted(agents, 'household')} to {out}{over}.")
    show_rows(
        {
            "NAME.npz": "each household's part, for dcg-net optimize, agent or deploy",
            "x": f"a battery's power in each of {example.HOURS} hours, and then its energy",
        }
    )
