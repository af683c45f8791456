"""What the launcher and a daemon say on their private socket: framed lists that open with a word.

to the daemon     start SETTINGS SECRET INCARNATION WAYS-IN SWARM, meet NUMBER, stop WHY WHO,
                  solve NUMBER BLOCK-OR-S X0 OPTIONS DEADLINE FIRST WATCHED,
                  run PROGRAM ARGUMENTS WATCHED
to the launcher   listening, status STATUS, part NUMBER RESULT, answer NUMBER VALUE
"""

from collections.abc import Callable
from typing import Any

from dcg_net.errors import InputError
from dcg_net.net import codec
from dcg_net.net.frames import LENGTH, FrameReader, framed

_MAX_BYTES = 2 ** (8 * LENGTH.size) - 1


def frame(*message: Any) -> bytes:
    payload = codec.pack(message)
    if len(payload) > _MAX_BYTES:
        raise InputError("A local daemon takes and gives at most 4 GiB of data. Use more agents.")
    return framed(payload)


def reader(deliver: Callable[[list[Any]], None]) -> FrameReader:
    return FrameReader(
        lambda data: deliver(codec.unpack(memoryview(data)[LENGTH.size :])), _MAX_BYTES
    )
