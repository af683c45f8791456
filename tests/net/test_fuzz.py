"""Hypothesis against the decoders. scripts/fuzz searches for longer, with atheris."""

import asyncio

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dcg_net.net.frames import framed
from tests.net.fuzzing import FRAMES, MESSAGES, check_all

values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats()
    | st.text(max_size=300)
    | st.binary(max_size=20)
    | st.builds(msgpack.ExtType, st.integers(0, 127), st.binary(max_size=2)),
    lambda inner: st.lists(inner, max_size=9) | st.dictionaries(st.text(max_size=5), inner),
    max_leaves=10,
)


@st.composite
def with_a_wrong_field(draw):
    fields = draw(st.sampled_from(MESSAGES)).model_dump()
    key = draw(st.sampled_from([*fields, "version", "new"]))
    return framed(msgpack.packb(fields | {key: draw(values)}))


@st.composite
def damaged(draw):
    frame = draw(st.sampled_from(FRAMES))
    start = draw(st.integers(0, len(frame)))
    return frame[:start] + draw(st.binary(max_size=4)) + frame[start + draw(st.integers(0, 4)) :]


@pytest.mark.parametrize(
    "streams",
    [
        st.binary(max_size=200),
        with_a_wrong_field(),
        damaged(),
        st.lists(st.sampled_from(FRAMES), max_size=5).map(b"".join),
    ],
    ids=["noise", "wrong field", "damaged", "out of order"],
)
def test_no_stream_breaks_the_decoders(streams):
    async def check(data):
        check_all(data)

    @settings(max_examples=150)
    @given(st.binary(min_size=1, max_size=1), streams)
    def search(cut, stream):
        runner.run(check(cut + stream))

    with asyncio.Runner() as runner:
        search()
