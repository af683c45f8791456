"""A Compose file with one container per agent, for Compose 1.29 and 2.

`setup` puts each agent's block and certificate in a volume that only that agent mounts, and
exits before the agents start. `collect` joins the results that they leave.
"""

import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dcg_net.deploy.plan import IMAGE, PORT, USER, Participant, beside
from dcg_net.deploy.yaml_text import MERGE, Anchored, Inline, yaml_text

_ROLES = """\
`setup` gives each agent its block and its certificate, and exits. The agents solve among
themselves over mutual TLS. `collect` waits for their results, and prints the whole."""

# Renewing under a lasting authority means that no certificate expires between runs, and that
# an `up` in the middle of a solve brings back an agent which the others still trust.
_SETUP = f"""\
give() {{
  service=$1 name=$2
  shift 2
  install -d -o {USER} -g {USER} -m 700 "/input/$service" "/input/$service/tls" "/result/$service"
  install -o {USER} -g {USER} -m 600 "/authority/$name"/*.pem "/input/$service/tls"
  install -o {USER} -g {USER} -m 600 "$@" "/input/$service"
  find "/result/$service" -mindepth 1 -delete
}}
install -d -o {USER} -g {USER} /solution
rm -f /solution/x.npy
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
    members: Sequence[Participant], settings: Mapping[str, Any], *, image: str, folder: Path
) -> str:
    """The text of a Compose file that will stand in `folder`."""
    blocks = [
        {
            "type": "bind",
            "source": _literal(_relative(file, folder)),
            "target": _literal(f"/problem/{file.name}"),
            "read_only": True,
        }
        for member in members
        for file in member.files
    ]
    document = _document(members, settings, image, "/problem")
    document["services"]["setup"]["volumes"] += blocks
    return yaml_text(f"Written by `dcg-net deploy compose`.\n\n{_ROLES}", document)


def demo_compose_file(members: Sequence[Participant], generate: Sequence[str]) -> str:
    """The checkout's own file, which builds the image and runs `dcg-net *generate` first."""
    prelude = f"dcg-net {shlex.join(generate)} --out /tmp/problem\n"
    document = _document(members, {}, IMAGE, "/tmp/problem", prelude)
    document["x-container"]["pull_policy"] = "never"
    document["services"]["setup"]["build"] = {"context": ".", "dockerfile": "deploy/Dockerfile"}
    heading = "The paper's ten sensors: docker-compose up\nWritten by deploy/regenerate.py."
    return yaml_text(f"{heading}\n\n{_ROLES}", document)


def _document(
    members: Sequence[Participant],
    settings: Mapping[str, Any],
    image: str,
    problem: str,
    prelude: str = "",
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
    shared = {"agents": len(members), "listen": f"0.0.0.0:{PORT}", "tls": "/input/tls", **settings}
    agent = Anchored(
        "agent",
        {
            "depends_on": {"setup": {"condition": "service_completed_successfully"}},
            "networks": {"swarm": {"aliases": Inline(["agents"])}},
            # The engine does not answer for a peer that has yet to start. Ask again soon.
            "dns_opt": Inline(["timeout:1"]),
            "environment": {f"DCG_NET_{k.upper()}": _literal(str(v)) for k, v in shared.items()},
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
            member.label: {MERGE: Inline([container, private, agent]), **_agent(members, position)}
            for position, member in enumerate(members)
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


def _agent(members: Sequence[Participant], position: int) -> dict[str, Any]:
    member = members[position]
    command = [
        "agent",
        f"/input/{member.files[0].name}",
        f"--out=/result/{member.name}.npz",
        f"--advertise={member.label}:{PORT}",
        *(f"--join={other.label}:{PORT}" for other in beside(members, position)),
    ]
    return {
        "command": [_literal(word) for word in command],
        "volumes": [f"{member.label}-input:/input:ro", f"{member.label}-result:/result"],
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
