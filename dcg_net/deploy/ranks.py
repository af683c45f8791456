"""One daemon per rank of mpirun or srun: which rank this is, and how it finds a way in.

Every rank binds a port that the system chooses. Rank 0 posts its address in the results folder
and the others join there, after which it is an agent like any other. It rewrites the notice while
it waits, and the others believe only one that they have seen change. So what a killed run left
behind is never dialed, and no two machines' clocks are compared.
"""

import json
import secrets
import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from dcg_net.errors import InputError, SwarmError
from dcg_net.net.address import Address

# In this order, since an mpirun inside a Slurm job inherits Slurm's variables as well.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_NOTICE = ".dcg-net-rank-0"
_POLL_SECONDS = 0.03


class Rank(NamedTuple):
    number: int
    size: int


class WayIn(NamedTuple):
    swarm: str
    address: str


def find_rank(environment: Mapping[str, str]) -> Rank:
    for rank, size in _VARIABLES:
        if rank in environment and size in environment:
            texts = environment[rank], environment[size]
            if not all(map(str.isdecimal, texts)) or int(texts[0]) >= int(texts[1]):
                raise InputError(f"{rank}={texts[0]} is no rank among {size}={texts[1]}.")
            return Rank(*map(int, texts))
    raise InputError(
        "No rank is set in the environment. Start this command with mpirun, mpiexec or srun, "
        "or use dcg-net solve."
    )


class Notice:
    """Rank 0's side."""

    def __init__(self, folder: Path) -> None:
        self.swarm = f"ranks-{secrets.token_hex(6)}"
        self._path, self._count, self._needed = folder / _NOTICE, 0, True

    def post(self, status: Mapping[str, Any]) -> None:
        """Call this again and again with the daemon's status."""
        if len(status["members"]) == status["agents"]:
            self.remove()
        if self._needed:
            self._count += 1
            notice = [self.swarm, socket.gethostname(), status["address"], self._count]
            with suppress(OSError):  # the next call tries again
                self._path.write_text(json.dumps(notice))

    def remove(self) -> None:
        if self._needed:
            self._needed = False
            with suppress(OSError):
                self._path.unlink()


def await_notice(folder: Path, patience: float) -> WayIn:
    """The other ranks' side."""
    deadline, first = time.monotonic() + patience, None
    while time.monotonic() < deadline:
        notice = _read(folder)
        first = first or notice
        if notice and notice != first:
            swarm, machine, address, _ = notice
            return WayIn(swarm, str(_reachable(machine, address)))
        time.sleep(_POLL_SECONDS)
    raise SwarmError(
        f"Rank 0 left no address in {folder} within {patience:g} s; check that it started and "
        "that all ranks share that folder, or raise --patience.",
        "incomplete_swarm",
    )


def _read(folder: Path) -> tuple[str, str, Address, int] | None:
    with suppress(OSError, ValueError):
        # Listing the folder makes an NFS client forget that the file was not there.
        if folder / _NOTICE in folder.iterdir():
            match json.loads((folder / _NOTICE).read_text()):
                case [str(swarm), str(machine), str(address), int(count)]:
                    return swarm, machine, Address.parse(address), count
    return None


def _reachable(machine: str, address: Address) -> Address:
    if not (address.is_wildcard or address.is_loopback):
        return address
    if machine == socket.gethostname():
        return Address("127.0.0.1", address.port)
    return Address(machine, address.port)


def check_one_machine(way_in: WayIn) -> None:
    """For ranks that listen on loopback only."""
    address = Address.parse(way_in.address)
    if not address.is_loopback:
        raise InputError(
            f"Rank 0 runs on another machine, {address.host}. Pass --tls FOLDER "
            "(see dcg-net certs), or --insecure on a network that you trust."
        )
