import msgpack
import pytest

from dcg_net.net.frames import (
    LENGTH,
    FrameReader,
    ProtocolError,
    framed,
    read_control_frame,
    read_solver_frame,
    write_solver_frame,
)
from dcg_net.net.limits import MAX_ITEMS, MAX_MEMBERS, MAX_NESTING
from dcg_net.net.messages import Ping, read_message
from tests.net.fuzzing import FRAMES, MESSAGES


@pytest.mark.parametrize("step", [1, 3, 50, 10**6])
def test_frames_are_found_however_the_stream_is_cut(step):
    found, stream = [], b"".join(FRAMES) + FRAMES[0][:-1]
    reader = FrameReader(found.append)
    for start in range(0, len(stream), step):
        reader.feed(stream[start : start + step])
    assert found == FRAMES


@pytest.mark.parametrize("length", [0, 11, 2**32 - 1])
def test_a_bad_length_is_refused_before_its_bytes_come(length):
    with pytest.raises(ProtocolError, match=f"a frame of {length} bytes"):
        FrameReader(pytest.fail, limit=10).feed(LENGTH.pack(length))


def test_a_limit_raised_by_one_frame_holds_for_the_next():
    found = []

    def deliver(frame):
        found.append(frame)
        reader.limit = 100

    reader = FrameReader(deliver, limit=10)
    reader.feed(framed(bytes(10)) + framed(bytes(100)))
    assert list(map(len, found)) == [14, 104]


def test_a_solver_frame_is_plain_msgpack():
    contents = 2**63 - 1, 2**32 - 1, b"payload"
    frame = write_solver_frame(*contents)
    assert msgpack.unpackb(frame[LENGTH.size :], use_list=False) == contents
    assert read_solver_frame(frame) == contents


def test_a_solver_frame_of_any_other_length_is_refused():
    frame = write_solver_frame(1, 2, b"payload")
    for wrong in [frame + b"\0", *(frame[:end] for end in range(len(frame)))]:
        with pytest.raises(ProtocolError):
            read_solver_frame(wrong)


def test_every_message_survives_the_wire():
    assert [read_message(message.frame()) for message in MESSAGES] == MESSAGES


def test_unknown_fields_are_passed_over():
    assert read_message(framed(msgpack.packb({"kind": "ping", "later": [1]}))) == Ping()


def nested(depth):
    return [nested(depth - 1)] if depth else 0


def test_the_limits_are_exact():
    read_control_frame(framed(msgpack.packb({"k": nested(MAX_NESTING - 1)})))
    read_control_frame(framed(msgpack.packb({"k": [[0] * 8] * (MAX_MEMBERS // 2)})))
    for value in [nested(MAX_NESTING), [0] * (MAX_MEMBERS + 1), [[0] * 100] * (MAX_ITEMS // 100)]:
        with pytest.raises(ProtocolError):
            read_control_frame(framed(msgpack.packb({"k": value})))


@pytest.mark.parametrize(
    "payload",
    [
        b"\x01",
        b"\x80\x80",
        b"\xc1",
        b"\x81\x01\x01",
        b"\x81\xa1k\xa1\xff",
        b"\x81\xa1k\xd4\x01\x00",
    ],
    ids=["no map", "trailing data", "unused byte", "number as key", "not UTF-8", "extension"],
)
def test_a_malformed_control_frame_is_refused(payload):
    with pytest.raises(ProtocolError):
        read_control_frame(framed(payload))
