"""What every kind of deployment starts from: the agents, and the settings that they share."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
import tomli_w
from pydantic import AfterValidator, Field

from dcg_net.agent.settings import Timeouts
from dcg_net.deploy.certs import check_certifiable
from dcg_net.errors import InputError
from dcg_net.files.blocks import are_parts, block_paths
from dcg_net.files.matrices import rhs_beside
from dcg_net.files.source import stem_and_suffix
from dcg_net.net.address import Address
from dcg_net.net.tls import AGENT_FILES
from dcg_net.optimize.problems.part import data_of
from dcg_net.optimize.problems.qp import QP
from dcg_net.problem.block import Block
from dcg_net.solvers.digests import fingerprint
from dcg_net.solvers.options import SolverOptions
from dcg_net.values.arrays import MAX_UNKNOWNS, Indices
from dcg_net.values.checked import checked
from dcg_net.values.names import check_name

PORT = 7001
IMAGE = "dcg-net:local"
USER = 10001
"""The image's user and group."""

_RESERVED_LABELS = frozenset({"agents", "authority", "collect", "localhost", "setup", "solution"})
_MAX_LABEL = 40
T = TypeVar("T")


@dataclass(frozen=True)
class Participant:
    name: str
    label: str
    """The name as a host, service or unit may be called."""
    files: tuple[Path, ...]
    """The block's or part's file and, for Matrix Market, its right-hand side."""
    indices: Indices
    """Those that share one are neighbors. A part has one for each shared name too."""

    @property
    def plain_names(self) -> list[str]:
        """What `files` are called in a bundle, where users' text may not be a file's name."""
        stems = zip(("block", "block_b"), self.files, strict=False)
        return [stem + _ending(file) for stem, file in stems]

    def block_files(self) -> dict[str, bytes]:
        return dict(zip(self.plain_names, map(Path.read_bytes, self.files), strict=True))


class _Shared(SolverOptions, Timeouts):
    swarm: Annotated[str, AfterValidator(check_name)] = "default"
    deadline: float | None = Field(default=None, ge=0)
    max_steps: int | None = Field(default=None, ge=0, le=2**31)
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    metrics: Annotated[str, AfterValidator(lambda text: str(Address.parse(text)))] | None = None


def shared_settings(assignments: Sequence[str]) -> dict[str, Any]:
    """Check OPTION=VALUE pairs now, so that a typo does not fail on every machine later."""
    values = {}
    for assignment in assignments:
        option, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment!r} is not OPTION=VALUE, such as rtol=1e-10.")
        values[option.lstrip("-").replace("-", "_")] = value
    return checked(_Shared, values).model_dump(exclude_unset=True)


def read_members(folder: Path) -> list[Participant]:
    """The problem's agents, by name. Each file is read, so a bad one is refused here."""
    members: list[Participant] = []
    labels: set[str] = set()
    paths = block_paths(folder)
    is_qp = are_parts(paths.values())
    for name, path in paths.items():
        label = _label(check_certifiable(name), labels)
        labels.add(label)
        rhs = rhs_beside(path) if stem_and_suffix(path)[1] == ".mtx" else None
        files = (path, rhs) if rhs else (path,)
        indices = _ties(QP.load(path)) if is_qp else Block.load(path).indices
        members.append(Participant(name, label, files, indices))
    return members


def _ties(qp: QP) -> Indices:
    data = data_of(qp)
    names = [MAX_UNKNOWNS + fingerprint(label.encode()) for label in data.shared]
    return np.append(data.indices, np.array(names, np.int64))


def beside(ring: Sequence[T], position: int) -> list[T]:
    """The two next to `position`. As ways in, they leave no agent that the swarm depends on."""
    others = {(position + step) % len(ring) for step in (-1, 1)} - {position}
    return [ring[other] for other in sorted(others)]


def agent_files(
    member: Participant, settings: Mapping[str, Any], certificates: Path
) -> dict[str, bytes]:
    """agent.toml and the certificate that it names: with the block, all that one agent needs."""
    config = {"name": member.name, "block": member.plain_names[0], "tls": "tls", **settings}
    files = {f"tls/{name}": (certificates / name).read_bytes() for name in AGENT_FILES}
    return {"agent.toml": tomli_w.dumps(config).encode(), **files}


def _ending(file: Path) -> str:
    kind, last = stem_and_suffix(file)[1], file.suffix.lower()
    return kind if kind == last else kind + last


def _label(name: str, taken: set[str]) -> str:
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    stem = "-".join(re.findall("[a-z0-9]+", letters))
    # A resolver would read a name such as 007 as an address.
    if not stem[:1].isalpha() or stem in _RESERVED_LABELS:
        stem = f"agent-{stem}"
    label = stem = stem[:_MAX_LABEL].rstrip("-")
    number = 1
    while label in taken:
        number += 1
        label = f"{stem}-{number}"
    return label
