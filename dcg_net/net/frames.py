"""Length-prefixed msgpack: cutting a byte stream into frames, and the two kinds of frame.

A control frame is a msgpack map. A solver frame is the array [epoch, round, head, body], always
written with fixed-width fields, so that one `struct` call reads it.
"""

import struct
from collections.abc import Callable
from typing import Any

import msgpack

from dcg_net.net.limits import MAX_HANDSHAKE_BYTES, MAX_ITEMS, MAX_MEMBERS, MAX_NESTING

LENGTH = struct.Struct(">I")
SOLVER_MARK = 0x94
"""The first byte of a solver frame after its length: a msgpack array of four."""

# length, (array, uint 64), epoch, uint 32, round, bin 32, the head's length
_OPENING = struct.Struct(">IHQBIBI")
_BIN = struct.Struct(">BI")
_ARRAY_UINT64, _UINT32, _BIN32 = 0x94CF, 0xCE, 0xC6
_HEAD = _OPENING.size
_OVERHEAD = _OPENING.size + _BIN.size - LENGTH.size


class ProtocolError(Exception):
    """The other end sent something that it must not. Its connection is closed."""


class FrameReader:
    """Hands whole frames, with their length prefix, to `deliver`, which may change `limit`."""

    def __init__(self, deliver: Callable[[bytes], None], limit: int = MAX_HANDSHAKE_BYTES) -> None:
        self.deliver = deliver
        self.limit = limit
        self._unfinished = bytearray()
        self._wanted = 0

    def feed(self, data: bytes) -> None:
        if self._unfinished:
            self._unfinished += data
            if len(self._unfinished) < self._wanted:
                return
            data, self._unfinished = bytes(self._unfinished), bytearray()
        start, size = 0, len(data)
        while start < size:
            end = start + LENGTH.size
            if end <= size:
                (length,) = LENGTH.unpack_from(data, start)
                if not 0 < length <= self.limit:
                    raise ProtocolError(f"a frame of {length} bytes; the limit is {self.limit}")
                end += length
            if end > size:
                self._unfinished += data[start:]
                self._wanted = end - start
                return
            self.deliver(data[start:end])
            start = end


def framed(payload: bytes) -> bytes:
    return LENGTH.pack(len(payload)) + payload


def write_solver_frame(epoch: int, round_: int, head: bytes, body: bytes) -> bytes:
    heads, bodies = len(head), len(body)
    opening = _OPENING.pack(
        _OVERHEAD + heads + bodies, _ARRAY_UINT64, epoch, _UINT32, round_, _BIN32, heads
    )
    return b"".join((opening, head, _BIN.pack(_BIN32, bodies), body))


def read_solver_frame(frame: bytes) -> tuple[int, int, bytes, bytes]:
    """The epoch, round, head and body."""
    try:
        _, marks, epoch, uint32, round_, bin32, heads = _OPENING.unpack_from(frame)
        end = _HEAD + heads
        body_bin32, bodies = _BIN.unpack_from(frame, end)
    except struct.error:
        raise ProtocolError("a solver frame that is cut short") from None
    body = frame[end + 5 :]
    if (marks, uint32, bin32, body_bin32, bodies) != (
        _ARRAY_UINT64, _UINT32, _BIN32, _BIN32, len(body),
    ):  # fmt: skip
        raise ProtocolError("a malformed solver frame")
    return epoch, round_, frame[_HEAD:end], body


def read_control_frame(frame: bytes) -> dict[str, Any]:
    """Unpack a map, within limits that keep its memory in proportion to its size."""
    items = 0
    depths: dict[int, int] = {}

    def count(container: Any) -> Any:
        nonlocal items
        items += len(container) + 1
        if items > MAX_ITEMS:
            raise ProtocolError(f"a message with over {MAX_ITEMS} values")
        values = container.values() if isinstance(container, dict) else container
        depth = 1 + max((depths[id(v)] for v in values if type(v) in (tuple, dict)), default=0)
        if depth > MAX_NESTING:
            raise ProtocolError(f"a message nested more than {MAX_NESTING} deep")
        depths[id(container)] = depth
        return container

    try:
        # msgpack reserves each array as it opens, so a thousand that are opened and never filled
        # would take far more than the frame's size. Skipping over them reserves nothing.
        if 128 < len(frame) < 2**24:
            skipper = msgpack.Unpacker(max_buffer_size=len(frame))
            skipper.feed(memoryview(frame)[LENGTH.size :])
            skipper.skip()
        message = msgpack.unpackb(
            memoryview(frame)[LENGTH.size :],
            use_list=False,
            list_hook=count,
            object_hook=count,
            max_array_len=min(len(frame), MAX_MEMBERS),
            max_map_len=64,
            max_ext_len=0,
        )
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise ProtocolError(f"a frame that is not msgpack within the limits ({error})") from None
    if not isinstance(message, dict):
        raise ProtocolError("a control frame that is not a map")
    return message
