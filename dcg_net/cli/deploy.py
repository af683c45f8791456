"""dcg-net deploy compose|systemd|kubernetes"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from dcg_net.cli.options import switch

app = typer.Typer(
    help="Write the files that run a problem's agents in containers or on many machines.",
    no_args_is_help=True,
)

Problem = Annotated[Path, typer.Argument(metavar="FOLDER", help="One block or part per agent.")]
Out = Annotated[Path, typer.Option(metavar="FOLDER", help="Where to write.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="OPTION=VALUE",
        help="For every agent: a solver option, max-steps, peer-timeout, patience, swarm, "
        "log-format, log-level or metrics. May be repeated.",
    ),
]
Certificates = Annotated[
    Path | None,
    typer.Option(
        metavar="FOLDER",
        help="The authority to use, from dcg-net certs. By default, `authority` under --out.",
    ),
]
Force = Annotated[bool, switch("--force", "Replace what an earlier run wrote.")]


@app.command()
def compose(
    folder: Problem,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write.")] = Path(
        "docker-compose.yml"
    ),
    image: Annotated[str, typer.Option(help="Built from deploy/Dockerfile.")] = "dcg-net:local",
    serve: Annotated[bool, switch("--serve", "After the first solve, wait for jobs.")] = False,
    newcomer: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="An agent that joins the others. May be repeated."),
    ] = None,
    settings: Settings = None,
    force: Force = False,
) -> None:
    """Write a Compose file with one container per agent.

    Example: dcg-net deploy compose problem --set rtol=1e-10
    """
    from dcg_net.deploy.compose import compose_file
    from dcg_net.deploy.plan import read_members, shared_settings
    from dcg_net.deploy.writing import refuse_to_replace, write_tree

    if out.is_dir() or not out.suffix:
        out /= "docker-compose.yml"
    if not force:
        refuse_to_replace([out])
    shared, members = shared_settings(settings or []), read_members(folder)
    text = compose_file(
        members, shared, image=image, folder=out.parent, serve=serve, newcomers=newcomer or ()
    )
    write_tree(out.parent, {out.name: text.encode()})
    print(f"Wrote {out}. Run it with: docker-compose -f {shlex.quote(str(out))} up")


@app.command()
def systemd(
    folder: Problem,
    hosts: Annotated[
        list[str],
        typer.Argument(
            metavar="HOST",
            help="Where peers reach each agent, as HOST or HOST:PORT: in the order of the "
            "agents' names, or each as NAME=HOST.",
        ),
    ],
    out: Out,
    executable: Annotated[
        str, typer.Option(metavar="PATH", help="Where dcg-net is on the hosts.")
    ] = "/opt/dcg-net/bin/dcg-net",
    serve: Annotated[
        bool, switch("--serve/--once", "After the first solve, wait for jobs or exit.")
    ] = True,
    join: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST",
            help="A member of a running swarm. The agents that get a host are newcomers to it.",
        ),
    ] = None,
    certs: Certificates = None,
    settings: Settings = None,
    force: Force = False,
) -> None:
    """Write one bundle per host: its block, settings, certificate and systemd unit.

    Example: dcg-net deploy systemd problem north=a.example south=b.example --out bundles
    """
    from dcg_net.deploy.plan import read_members, shared_settings
    from dcg_net.deploy.systemd import write_bundles

    shared, members = shared_settings(settings or []), read_members(folder)
    certs = certs or out / "authority"
    named = {host.rpartition("=")[0] for host in hosts}
    if join and named <= {member.name for member in members}:
        members = [member for member in members if member.name in named]
    addresses = write_bundles(
        members,
        hosts,
        shared,
        out,
        certificates=certs,
        executable=executable,
        serve=serve,
        force=force,
        join=join or (),
    )
    for member, address in zip(members, addresses, strict=True):
        print(f"{out / member.label}: {member.name} at {address}")
    print(f"Copy each folder to /etc/dcg-net on its host. {certs} stays with you.")


@app.command()
def kubernetes(
    folder: Problem,
    out: Out,
    image: Annotated[
        str, typer.Option(help="Built from deploy/Dockerfile, where the cluster can pull it.")
    ] = "dcg-net:local",
    name: Annotated[str, typer.Option(help="The name of the Job and its Service.")] = "dcg-net",
    claim: Annotated[
        str | None,
        typer.Option(
            help="An existing PersistentVolumeClaim for the blocks and results. "
            "Needed for blocks of 1 MB or more."
        ),
    ] = None,
    chown: Annotated[
        bool,
        switch("--chown/--no-chown", "Hand the results' folder to the agents' user, as root."),
    ] = True,
    certs: Certificates = None,
    settings: Settings = None,
    force: Force = False,
) -> None:
    """Write an Indexed Job with one pod per agent, its headless Service and its Secrets.

    Example: dcg-net deploy kubernetes problem --image registry.example/dcg-net:1 --out k8s
    """
    from dcg_net.deploy.kubernetes import write_manifests
    from dcg_net.deploy.plan import read_members, shared_settings

    shared, members = shared_settings(settings or []), read_members(folder)
    write_manifests(
        members,
        shared,
        out,
        certificates=certs or out / "authority",
        image=image,
        name=name,
        claim=claim,
        chown=chown,
        force=force,
    )
    if claim:
        print(f"Copy {out / 'blocks'} to the root of the volume {claim} first.")
    files = " ".join(f"-f {shlex.quote(str(out / f))}" for f in ("secrets.yml", "swarm.yml"))
    print(f"Wrote {out}. Run it with: kubectl create {files}")
