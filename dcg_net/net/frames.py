"""Length-prefixed msgpack: cutting a byte stream into frames, and the two kinds of frame.

A control frame is a msgpack map. A solver frame is the array [tag, round, payload], always written
with fixed-width fields, so that its payload starts at a fixed and aligned place.
"""

import struct
from collections.abc import Callable
from typing import Any

import msgpack

from dcg_net.net.limits import MAX_HANDSHAKE_BYTES, MAX_ITEMS, MAX_MEMBERS, MAX_NESTING

VERSION = 3
"""Of the wire protocol. Peers need the same; clients of earlier ones are still served."""

LENGTH = struct.Struct(">I")
_read_length = LENGTH.unpack_from

SOLVER_MARK = 0x93
"""The first byte of a solver frame after its length: a msgpack array of three."""

# length, (array, uint 64), tag, uint 32, round, bin 32, the payload's length
_HEADER = struct.Struct(">IHQBIBI")
_ARRAY_UINT64, _UINT32, _BIN32 = 0x93CF, 0xCE, 0xC6
HEADER_BYTES = _HEADER.size
ROUND_AT = 15
"""Up to here, all solver frames of one length and one tag are alike."""

_CONTAINERS = frozenset((tuple, dict))


class ProtocolError(Exception):
    """The other end sent something that it must not. Its connection is closed."""


class FrameReader:
    """Hands whole frames, with their length prefix, to `deliver`, which may change `limit`."""

    def __init__(self, deliver: Callable[[bytes], None], limit: int = MAX_HANDSHAKE_BYTES) -> None:
        self.deliver = deliver
        self.limit = limit
        self.unfinished = bytearray()
        self._wanted = 0

    def feed(self, data: bytes) -> None:
        if self.unfinished:
            self.unfinished += data
            if len(self.unfinished) < self._wanted:
                return
            data, self.unfinished = bytes(self.unfinished), bytearray()
        start, size = 0, len(data)
        while size - start >= 4:
            (length,) = _read_length(data, start)
            if not 0 < length <= self.limit:
                raise ProtocolError(f"a frame of {length} bytes; the limit is {self.limit}")
            end = start + 4 + length
            if end > size:
                self._wanted = end - start
                break
            self.deliver(data[start:end])
            if end == size:
                return
            start = end
        else:
            self._wanted = 4
        self.unfinished += data[start:]


def framed(payload: bytes) -> bytes:
    return LENGTH.pack(len(payload)) + payload


def solver_header(tag: int, size: int) -> tuple[bytes, bytes]:
    """What comes before a frame's round, and between that and a payload of `size` bytes."""
    header = _header(tag, 0, size)
    return header[:ROUND_AT], header[ROUND_AT + 4 :]


def write_solver_frame(tag: int, round_: int, payload: bytes) -> bytes:
    return _header(tag, round_, len(payload)) + payload


def read_solver_frame(frame: bytes) -> tuple[int, int, bytes]:
    """The tag, round and payload."""
    if len(frame) >= HEADER_BYTES:
        _, _, tag, _, round_, _, _ = _HEADER.unpack_from(frame)
        if frame.startswith(_header(tag, round_, len(frame) - HEADER_BYTES)):
            return tag, round_, frame[HEADER_BYTES:]
    raise ProtocolError("a malformed solver frame")


def _header(tag: int, round_: int, size: int) -> bytes:
    length = HEADER_BYTES - LENGTH.size + size
    return _HEADER.pack(length, _ARRAY_UINT64, tag, _UINT32, round_, _BIN32, size)


def read_control_frame(frame: bytes) -> dict[str, Any]:
    """Unpack a map, within limits that keep its memory in proportion to its size."""
    items = 0
    depths: dict[int, int] = {}

    def count(container: Any) -> Any:
        nonlocal items
        items += len(container) + 1
        if items > MAX_ITEMS:
            raise ProtocolError(f"a message with over {MAX_ITEMS} values")
        values = container.values() if type(container) is dict else container
        if _CONTAINERS.isdisjoint(map(type, values)):
            return container
        depth = 1 + max(depths.get(id(v), 1) for v in values if type(v) in _CONTAINERS)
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
