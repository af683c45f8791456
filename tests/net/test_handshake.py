"""The agent north meets south, which is later by name, and east, which is earlier."""

import pytest

from dcg_net.net.messages import Adopt, Hello, Ping, Refusal, Request
from tests.net.fuzzing import Door, hello


@pytest.mark.parametrize("dialed", [False, True])
async def test_the_earlier_name_adopts_the_connection(dialed):
    door = Door(dialed).feed(*(bytes([byte]) for byte in hello("south").frame()))
    assert list(map(type, door.sent)) == [Hello, Adopt]
    assert door.link.name == "south"


@pytest.mark.parametrize("dialed", [False, True])
async def test_the_later_name_waits_to_be_adopted(dialed):
    door = Door(dialed).feed(hello("east").frame())
    assert (list(map(type, door.sent)), door.link) == ([Hello], None)
    assert door.feed(Adopt().frame() + Ping().frame()).link.name == "east"
    assert not door.closed


@pytest.mark.parametrize("peer", [hello("south"), hello("north")], ids=["linked", "itself"])
async def test_a_needless_connection_is_closed_without_blame(peer):
    door = Door(linked=[ord("s")]).feed(peer.frame())
    assert (door.closed, door.link, door.connection.fault) == (True, None, "")


@pytest.mark.parametrize(
    ("messages", "reason"),
    [
        ([hello("south", swarm="other")], "another swarm"),
        ([hello("south", version=1)], "protocol version 1 as 'south', where this release speaks 3"),
        ([hello("south", version=2)], "protocol version 2 as 'south', where this release speaks 3"),
        ([hello("south").model_copy(update={"name": "a\nb"})], "a bad hello.name"),
        ([Adopt()], "no place in a handshake"),
        ([Ping()], "no place in a handshake"),
        ([hello("east"), hello("east")], "no place in a handshake"),
        ([hello("east"), Request(wants="status")], "no place in a handshake"),
    ],
)
async def test_a_refusal_says_why(messages, reason):
    door = Door().feed(b"".join(message.frame() for message in [*messages, hello("south")]))
    assert reason in door.sent[-1].reason
    assert (door.closed, door.link, door.sent[-1].final) == (True, None, False)


async def test_an_objection_is_final():
    door = Door(objection="One too many.").feed(hello("south").frame())
    assert door.sent == [Refusal(reason="One too many.", final=True)]


async def test_a_final_refusal_counts_only_from_a_peer_or_a_way_in():
    refusal = Refusal(reason="No.", final=True).frame()
    assert Door(dialed=True).feed(refusal).rejections == ["No."]
    assert Door().feed(hello("east").frame(), refusal).rejections == ["No."]
    assert Door().feed(refusal).rejections == []


async def test_a_proof_holds_for_one_secret_and_one_direction():
    def admits(secret, from_dialer):
        door, other = Door(secret=b"ours"), Door(secret=secret)
        proof = other.identity.proof(other.connection, from_dialer)
        return bool(door.feed(hello("south", proof=proof).frame()).link)

    assert admits(b"ours", from_dialer=True)
    assert not admits(b"ours", from_dialer=False)
    assert not admits(b"theirs", from_dialer=True)
    assert not admits(b"", from_dialer=True)


async def test_only_the_end_that_was_dialed_serves_clients():
    request = Request(wants="status")
    assert Door().feed(request.frame()).request == request
    assert Door(dialed=True).feed(request.frame()).request is None
