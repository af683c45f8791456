"""A private loopback on which every TCP packet takes a fixed time to arrive.

Many virtual machines' kernels have no `tc netem`. So TCP is routed into a TUN device, and a process
holds each packet and hands it back. The sockets, and the programs on them, are the ordinary ones.
"""

import ctypes
import fcntl
import multiprocessing
import os
import select
import socket
import struct
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_CLONE_NEWNET = 0x40000000
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
_MTU = 65_000
# What comes back from the device is delivered, and all other TCP is sent into it first.
_ROUTING = f"""
link set dev lo up
link set dev slow mtu {_MTU} txqueuelen 10000 up
route add 127.0.0.0/8 dev slow src 127.0.0.1 table 100
rule add pref 1 iif slow lookup local
rule add pref 2 ipproto tcp lookup 100
rule add pref 3 lookup local
rule del pref 0
"""
_SETTINGS = {
    "slow/route_localnet": 1,
    "slow/accept_local": 1,
    "slow/rp_filter": 0,
    "all/rp_filter": 0,
}


class Unavailable(Exception):
    """Says why this machine cannot delay packets."""


def with_delay(seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` on a slow loopback, in a process that takes the namespace with it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(_call, seconds, function, *arguments).result()


def _call(seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
    with _slow_loopback(seconds):
        return function(*arguments)


@contextmanager
def _slow_loopback(seconds: float) -> Iterator[None]:
    """Move this process for good to a new network namespace, which ends when the process does."""
    try:
        device = _enter()
    except OSError as error:
        raise Unavailable(f"it needs Linux, root, iproute2 and /dev/net/tun: {error}") from None
    holder = multiprocessing.get_context("fork").Process(target=_hold, args=(device, seconds))
    holder.start()
    try:
        yield
    finally:
        holder.kill()
        holder.join()
        os.close(device)


def _enter() -> int:
    if sys.platform != "linux":
        raise OSError(f"this is {sys.platform}")
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
        raise OSError(f"no network namespace ({os.strerror(ctypes.get_errno())})")
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", b"slow", _IFF_TUN | _IFF_NO_PI))
    for name, value in _SETTINGS.items():
        Path("/proc/sys/net/ipv4/conf", name).write_text(str(value))
    done = subprocess.run(["ip", "-batch", "-"], input=_ROUTING, capture_output=True, text=True)
    if done.returncode:
        raise OSError(done.stderr.strip())
    return device


def _hold(device: int, seconds: float) -> None:
    held: deque[tuple[float, bytes]] = deque()
    owner = os.getppid()
    while os.getppid() == owner:
        wait = max(held[0][0] - time.perf_counter(), 0) if held else 1
        if select.select([device], [], [], wait)[0]:
            held.append((time.perf_counter() + seconds, os.read(device, _MTU)))
        while held and held[0][0] <= time.perf_counter():
            os.write(device, held.popleft()[1])


def one_way_times(count: int = 40) -> list[float]:
    """The seconds that single bytes take over a TCP connection on 127.0.0.1, there and back."""
    times = []
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname(), timeout=5) as near,
        server.accept()[0] as far,
    ):
        for sender, receiver in [(near, far), (far, near)] * (count // 2):
            began = time.perf_counter()
            sender.sendall(b".")
            receiver.recv(1)
            times.append(time.perf_counter() - began)
    return times
