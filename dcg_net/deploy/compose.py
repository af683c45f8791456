"""A Compose file with one container per agent, for Compose 1.29 and 2.

`setup` puts each agent's block and certificate in a volume that only that agent mounts, and
exits before the agents start. `collect` joins the results that they leave.

`setup` may run again at any time: for a newcomer, or because Compose 2 starts a service's
dependencies with it. So each agent holds a lock on its volume, and `setup` leaves those alone.
"""

import os
import shlex
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from dcg_net.deploy.plan import IMAGE, PORT, USER, Participant, beside
from dcg_net.deploy.yaml_text import MERGE, Anchored, Inline, yaml_text
from dcg_net.errors import InputError
from dcg_net.values.names import listing

_ROLES = """\
`setup` gives each agent its block and its certificate, and exits. The agents solve among
themselves over mutual TLS. `collect` waits for their results, and prints the whole."""

_SERVING_ROLES = """\
`setup` gives each agent its block and its certificate, and exits. The agents solve those blocks
among themselves over mutual TLS, and stay up for jobs."""

# Renewing under a lasting authority means that no certificate expires between runs, and that
# an `up` in the middle of a solve brings back an agent which the others still trust.
_SETUP = f"""\
runs() {{ ! flock --nonblock "$1" true; }}
fresh=true
for folder in /input/*; do if runs "$folder"; then fresh=false; fi; done
give() {{
  service=$1 name=$2
  shift 2
  if runs "/input/$service"; then return; fi
  install -d -o {USER} -g {USER} -m 700 "/input/$service" "/input/$service/tls" "/result/$service"
  install -o {USER} -g {USER} -m 600 "/authority/$name"/*.pem "/input/$service/tls"
  install -o {USER} -g {USER} -m 600 "$@" "/input/$service"
  if $fresh; then find "/result/$service" -mindepth 1 -delete; fi
}}
install -d -o {USER} -g {USER} /solution
if $fresh; then rm -f /solution/x.npy; fi
"""

# Waits for every result, or until no agent runs and so the name `agents` stops resolving. Compose's
# own service_completed_successfully would give up on the first agent that is killed, and would
# never show a result that did not converge.
_COLLECT = """\
missing() {
  for folder in /result/*; do [ -n "$(ls "$folder")" ] || return 0; done
  return 1
}
while missing && getent ahostsv4 agents >/dev/null; do sleep 0.5; done
mkdir /tmp/parts
find /result -type f -exec ln -s -t /tmp/parts {} +
exec dcg-net collect /tmp/parts --out /solution/x.npy
"""


def compose_file(
    members: Sequence[Participant],
    settings: Mapping[str, Any],
    *,
    image: str,
    folder: Path,
    serve: bool = False,
    newcomers: Collection[str] = (),
) -> str:
    """The text of a Compose file that will stand in `folder`."""
    names = [member.name for member in members]
    if unknown := sorted(set(newcomers).difference(names)):
        raise InputError(f"--newcomer {unknown[0]} has no block. The agents are {listing(names)}.")
    if newcomers and not (serve and set(names).difference(newcomers)):
        raise InputError("A --newcomer needs --serve, and a running member for it to join.")
    blocks = [
        {
            "type": "bind",
            "source": _literal(_relative(file, folder)),
            "target": _literal(f"/problem/{file.name}"),
            "read_only": True,
            # The default. Unless it is stated, Compose 2 hands the engine SOURCE:TARGET, which a
            # colon in either would break. Compose 1 refuses `create_host_path`, the other remedy.
            "bind": {"propagation": "rprivate"},
        }
        for member in members
        for file in member.files
    ]
    if serve:
        settings = {**settings, "serve": "true"}
    document = _document(members, settings, image, "/problem", newcomers=newcomers)
    document["services"]["setup"]["volumes"] += blocks
    if serve:
        del document["services"]["collect"]
    roles = _SERVING_ROLES if serve else _ROLES
    return yaml_text(f"Written by `dcg-net deploy compose`.\n\n{roles}", document)


def demo_compose_file(members: Sequence[Participant], generate: Sequence[str], title: str) -> str:
    """A file of the checkout's own, which builds the image and runs `dcg-net *generate` first."""
    prelude = f"dcg-net {shlex.join(generate)} --out /tmp/problem\n"
    document = _document(members, {}, IMAGE, "/tmp/problem", prelude)
    document["x-container"]["pull_policy"] = "never"
    document["services"]["setup"]["build"] = {"context": ".", "dockerfile": "deploy/Dockerfile"}
    heading = f"{title}\nWritten by deploy/regenerate.py."
    return yaml_text(f"{heading}\n\n{_ROLES}", document)


def _document(
    members: Sequence[Participant],
    settings: Mapping[str, Any],
    image: str,
    problem: str,
    prelude: str = "",
    newcomers: Collection[str] = (),
) -> dict[str, Any]:
    container = Anchored(
        "container",
        {
            "image": f"${{DCG_NET_IMAGE:-{image}}}",
            "init": True,
            "read_only": True,
            "tmpfs": Inline(["/tmp"]),
            "cap_drop": Inline(["ALL"]),
            "security_opt": Inline(["no-new-privileges:true"]),
        },
    )
    # The engine answers for running containers. No other name may go to an outside resolver,
    # which could be slow to refuse it, or answer with a stranger's address.
    private = Anchored("private", {"dns": "127.0.0.1", "dns_search": "."})
    founders = [member for member in members if member.name not in newcomers]
    shared = {"agents": len(founders), "listen": f"0.0.0.0:{PORT}", "tls": "/input/tls", **settings}
    agent = Anchored(
        "agent",
        {
            "depends_on": {"setup": {"condition": "service_completed_successfully"}},
            "entrypoint": Inline(["flock", "--shared", "--no-fork", "/input", "dcg-net"]),
            "networks": {"swarm": {"aliases": Inline(["agents"])}},
            # The engine does not answer for a peer that has yet to start. Ask again soon.
            "dns_opt": Inline(["timeout:1"]),
            "environment": _environment(shared),
        },
    )
    results = [f"{m.label}-result:/result/{m.label}" for m in members]
    inputs = [f"{m.label}-input:/input/{m.label}" for m in members]
    services = {
        "setup": {
            MERGE: container,
            # Root, to read blocks that are private to their owner and to hand them over.
            "user": "0:0",
            "cap_add": Inline(["CHOWN", "DAC_OVERRIDE", "FOWNER"]),
            "network_mode": "none",
            **_script(prelude + _handing_out(members, problem)),
            "volumes": ["authority:/authority", "solution:/solution", *inputs, *results],
        },
        **{
            member.label: {
                MERGE: Inline([container, private, agent]),
                **_agent(member, founders, shared),
            }
            for member in members
        },
        "collect": {
            MERGE: Inline([container, private]),
            "depends_on": [member.label for member in members],
            "networks": Inline(["swarm"]),
            **_script(_COLLECT),
            "volumes": ["solution:/solution", *(f"{result}:ro" for result in results)],
        },
    }
    volumes = [f"{member.label}-{kind}" for member in members for kind in ("input", "result")]
    return {
        "x-container": container,
        "x-private": private,
        "x-agent": agent,
        "services": services,
        "networks": {"swarm": {"internal": True}},
        "volumes": {volume: {} for volume in ("authority", "solution", *volumes)},
    }


def _environment(settings: Mapping[str, Any]) -> dict[str, str]:
    return {f"DCG_NET_{key.upper()}": _literal(str(value)) for key, value in settings.items()}


def _agent(
    member: Participant, founders: Sequence[Participant], shared: Mapping[str, Any]
) -> dict[str, Any]:
    names, own = [founder.name for founder in founders], {}
    if member.name in names:
        ways_in = beside(founders, names.index(member.name))
    else:
        ways_in = list(founders[:2])
        own = {"environment": _environment({k: v for k, v in shared.items() if k != "agents"})}
    command = [
        "agent",
        f"/input/{member.files[0].name}",
        f"--out=/result/{member.name}.npz",
        f"--advertise={member.label}:{PORT}",
        *(f"--join={other.label}:{PORT}" for other in ways_in),
    ]
    return {
        "command": [_literal(word) for word in command],
        "volumes": [f"{member.label}-input:/input:ro", f"{member.label}-result:/result"],
        **own,
    }


def _handing_out(members: Sequence[Participant], problem: str) -> str:
    names = shlex.join(member.name for member in members)
    lines = [f"dcg-net certs --renew --out /authority -- {names}"]
    for member in members:
        files = [f"{problem}/{file.name}" for file in member.files]
        lines.append(shlex.join(["give", member.label, member.name, *files]))
    return _SETUP + "\n".join(lines) + "\n"


def _script(text: str) -> dict[str, Any]:
    return {"entrypoint": Inline(["sh", "-euc"]), "command": [_literal(text)]}


def _literal(text: str) -> str:
    """Keep Compose from putting variables into `text`."""
    return text.replace("$", "$$")


def _relative(file: Path, folder: Path) -> str:
    path = Path(os.path.relpath(file.parent.resolve(), folder.resolve()), file.name)
    return f"./{path.as_posix()}"
