"""dcg-net certs"""

from pathlib import Path
from typing import Annotated

import typer

from dcg_net.cli.logs import warn
from dcg_net.cli.options import switch
from dcg_net.values.names import counted


def command(
    names: Annotated[
        list[str], typer.Argument(metavar="NAME", help="The agents: their block files' stems.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Holds the authority, and a folder per agent.")
    ],
    days: Annotated[int, typer.Option(help="How long the certificates last.")] = 825,
    renew: Annotated[
        bool, switch("--renew", "Replace the certificates that these agents have.")
    ] = False,
) -> None:
    """Issue certificates for mutual TLS, from a private authority.

    Give each agent only FOLDER/NAME, for its --tls. FOLDER/ca-key.pem stays with you: with it,
    the same command adds an agent later.

    Example: dcg-net certs north south --out tls
    """
    from dcg_net.deploy.certs import issue_certificates

    for name in names:
        if Path(name).suffix.lower() in (".npz", ".mat", ".mtx", ".csv"):
            warn(f"An agent is named after its file's stem: {Path(name).stem}, not {name}.")
    homes = issue_certificates(names, out, days=days, renew=renew)
    count = counted(len(homes), "certificate")
    print(f"Issued {count} in {out}. Keep {out / 'ca-key.pem'} away from the agents.")
