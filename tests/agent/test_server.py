"""A serving swarm's jobs: listed, cancelled, withdrawn, overdue and fetched again."""

import socket

import numpy as np
import pytest

from dcg_net import Block, Client, InputError, SwarmError
from dcg_net.agent.serving import recent
from dcg_net.agent.serving.client import submitting
from dcg_net.solvers.preconditioners import superlu
from tests.agent.calls import eventually, outcomes
from tests.agent.gates import Gate
from tests.agent.servers import ENDLESS, comes_to, handed, is_right, solved, states
from tests.agents import joined
from tests.clients import ask, hand, in_thread
from tests.daemons import WAIT
from tests.problems import chain, relative_residual, rod


def at_rest(blocks):
    return [block.with_rhs(0 * block.s) for block in blocks]


async def takes_another_job(endless):
    parts = await outcomes(handed(endless, "next", at_rest(chain(len(endless)))))
    return all(part.converged and not part.x.any() for part in parts)


class Mortal:
    """A client whose connection the test can cut, as its death would."""

    def __init__(self, daemon, job, block):
        client = Client(daemon.address, timeout=WAIT)
        client.status()
        self._socket = client._idle[0]._socket
        self._call = in_thread(lambda: client.submit(block, job))
        client._address = None  # the dead do not dial again

    async def dies(self):
        self._socket.shutdown(socket.SHUT_RDWR)
        assert isinstance((await outcomes([self._call]))[0], Exception)


def loses_its_result(daemon, job, block):
    def submit():
        with (
            Client(daemon.address, timeout=WAIT) as client,
            pytest.raises(OSError, match="full"),
            submitting(client, block, job, None, None, None),
        ):
            raise OSError("the disk is full")

    return in_thread(submit)


async def test_a_job_that_another_daemon_is_just_ending_is_listed_once(serving, monkeypatch):
    swarm, blocks = serving(2), chain(2)
    slow, ends = swarm[1], []
    bulletins = slow.node.membership.bulletins
    end_job, answer = slow.server._done, bulletins.answer

    def answer_and_then_end_the_job(*census):
        answer(*census)
        if ends:
            slow.loop.call_soon(end_job, *ends.pop())

    monkeypatch.setattr(slow.server, "_done", lambda *arguments: ends.append(arguments))
    monkeypatch.setattr(bulletins, "answer", answer_and_then_end_the_job)
    first, second = handed(swarm, "job", blocks)
    await first
    await eventually(lambda: ends)
    assert [row["state"] for row in await ask(swarm[0], "jobs")] == ["finished"]
    await second


async def test_an_id_that_waits_anew_elsewhere_is_listed_beside_its_old_result(serving):
    swarm, blocks = serving(2), chain(2)
    assert await solved(swarm, "job", blocks)
    again = hand(swarm[1], "job", blocks[1])
    await eventually(lambda: swarm[1].server._pending)
    assert [row["state"] for row in await ask(swarm[0], "jobs")] == ["waiting", "finished"]
    await outcomes([again, hand(swarm[0], "job", blocks[0])])


async def test_every_daemon_lists_the_jobs_and_who_is_awaited(serving):
    swarm, blocks = serving(3), chain(3)
    assert await solved(swarm, "done", blocks)
    first = hand(swarm[0], "partial", blocks[0])
    for daemon in swarm:
        await comes_to("waiting", daemon, "partial")
        rows = [
            (r["job"], r["state"], r["awaited"], r["status"]) for r in await ask(daemon, "jobs")
        ]
        assert rows == [
            ("partial", "waiting", ["a1", "a2"], None),
            ("done", "finished", [], "converged"),
        ]
    with pytest.raises(InputError, match="has not finished"):
        await ask(swarm[0], "fetch", "partial")
    assert is_right(await outcomes([first, *handed(swarm[1:], "partial", blocks[1:])]), blocks)


@pytest.mark.parametrize("where", [0, 1, 2])
async def test_a_waiting_job_is_cancelled_everywhere_from_any_daemon(serving, where):
    swarm, blocks = serving(3), chain(3)
    calls = handed(swarm[:2], "job", blocks[:2])
    await eventually(lambda: all(one.server._pending for one in swarm[:2]))
    assert await ask(swarm[where], "cancel", "job") is True
    for error in await outcomes(calls):
        assert isinstance(error, SwarmError)
        assert f"Job job was cancelled at a{where}" in str(error)
    with pytest.raises(SwarmError, match="was cancelled"):
        await ask(swarm[0], "fetch", "job")
    assert states(swarm[0]) == {"job": "failed"}
    assert await ask(swarm[where], "cancel", "job") is False
    assert await solved(swarm, "job", chain(3, seed=1))


async def test_cancelling_the_running_job_lets_the_one_behind_it_run(serving):
    swarm = serving(3, options=ENDLESS)
    calls = handed(swarm, "long", chain(3))
    await comes_to("running", swarm[0], "long")
    behind = handed(swarm, "short", at_rest(chain(3)))
    await comes_to("waiting", swarm[0], "short")
    await eventually(lambda: all(one.node.status()["iteration"] for one in swarm))
    assert await ask(swarm[2], "cancel", "long")
    for error in await outcomes(calls):
        assert "cancelled at a2" in str(error)
        assert error.result.x.any()
    assert all(part.converged for part in await outcomes(behind))


@pytest.mark.parametrize("waiting", [0, 1])
async def test_a_block_is_withdrawn_when_its_client_goes_away(serving, waiting):
    """With `waiting`, a1 has its block already, and may have heard of the abandoned one."""
    swarm, blocks = serving(3), chain(3)
    assert await solved(swarm, "first", blocks)
    early = handed(swarm[1 : 1 + waiting], "job", blocks[1 : 1 + waiting])
    mistaken = Mortal(swarm[0], "job", chain(3, seed=1)[0])
    await eventually(lambda: swarm[0].server._pending)
    await mistaken.dies()
    await eventually(lambda: not swarm[0].server._pending)
    late = handed(swarm[1 + waiting :], "job", blocks[1 + waiting :])
    await eventually(lambda: all(one.server._pending for one in swarm[1:]))
    assert [row["awaited"] for row in await ask(swarm[2], "jobs")] == [["a0"], []]
    assert is_right(await outcomes([hand(swarm[0], "job", blocks[0]), *early, *late]), blocks)


async def test_a_block_stays_while_one_of_its_clients_does(serving):
    swarm, blocks = serving(2), chain(2)
    mortal, stays = Mortal(swarm[0], "job", blocks[0]), hand(swarm[0], "job", blocks[0])

    def clients():
        return sum(len(job.listeners) for job in list(swarm[0].server._pending.values()))

    await eventually(lambda: clients() == 2)
    await mortal.dies()
    await eventually(lambda: clients() == 1)
    assert is_right(await outcomes([stays, hand(swarm[1], "job", blocks[1])]), blocks)


async def test_a_running_job_ends_with_its_last_client(serving):
    swarm = serving(3, options=ENDLESS)
    clients = [Mortal(one, "long", block) for one, block in zip(swarm, chain(3), strict=True)]
    for daemon in swarm:
        await comes_to("running", daemon, "long")
    for client in clients:
        assert [states(daemon) for daemon in swarm] == [{"long": "running"}] * 3
        await client.dies()
    for daemon in swarm:
        await comes_to("failed", daemon, "long")
    assert await takes_another_job(swarm)


@pytest.mark.parametrize("how", ["fetch", "submit"])
async def test_the_part_of_a_client_that_died_in_mid_job_is_kept(serving, monkeypatch, how):
    swarm, blocks = serving(2), rod(2, 300)
    with Gate() as gate:
        monkeypatch.setattr(superlu, "splu", gate.before(superlu.splu))
        mortal, other = Mortal(swarm[0], "job", blocks[0]), hand(swarm[1], "job", blocks[1])
        await eventually(lambda: gate.calls == 2)
        await mortal.dies()
    theirs = await other
    await comes_to("finished", swarm[0], "job")
    again = ask(swarm[0], "fetch", "job") if how == "fetch" else hand(swarm[0], "job", blocks[0])
    assert is_right([*await outcomes([again]), theirs], blocks)


async def test_an_id_whose_result_was_received_is_a_new_job(serving):
    swarm, blocks = serving(2), chain(2)
    with Client(swarm[0].address, timeout=WAIT) as client:
        for seed in range(10):
            blocks[1] = chain(2, seed=seed)[1]
            calls = (
                in_thread(lambda: client.submit(blocks[0], "job")),
                hand(swarm[1], "job", blocks[1]),
            )
            assert is_right(await outcomes(calls), blocks)


@pytest.mark.parametrize("changed", [0, 1])
async def test_a_lost_result_does_not_answer_a_later_job_of_its_id(serving, changed):
    swarm, blocks = serving(2), chain(2)
    await outcomes([loses_its_result(swarm[0], "job", blocks[0]), hand(swarm[1], "job", blocks[1])])
    blocks[changed] = chain(2, seed=1)[changed]
    theirs = hand(swarm[1], "job", blocks[1])
    await eventually(lambda: swarm[1].server._pending)
    assert is_right(await outcomes([hand(swarm[0], "job", blocks[0]), theirs]), blocks)


async def test_a_block_that_is_named_after_another_member_is_refused(serving):
    swarm, blocks = serving(2), chain(2)

    def named(*names):
        return [Block(b.indices, b.S, b.s, name=n) for b, n in zip(blocks, names, strict=True)]

    with pytest.raises(InputError, match="block is a0's, but the daemon is a1"):
        await hand(swarm[1], "job", named("a0", "a1")[0])
    assert await solved(swarm, "job", named("a0", "monday"))
    swapped = named("a1", "a0")
    calls = [hand(swarm[k], "job", swapped[k], name=f"a{k}") for k in range(2)]
    assert is_right(await outcomes(calls), blocks)


async def test_a_block_is_refused_once_its_owner_turns_up(served):
    first, blocks = served("a0", 2), chain(2)
    stray = hand(first, "job", Block(blocks[1].indices, blocks[1].S, blocks[1].s, name="a1"))
    await comes_to("waiting", first, "job")
    second = served("a1", 2, join=first.address)
    theirs = hand(second, "job", blocks[1])
    with pytest.raises(InputError, match="block is a1's, but the daemon is a0"):
        await stray
    assert is_right(await outcomes([hand(first, "job", blocks[0]), theirs]), blocks)


@pytest.mark.parametrize("whose", ["client", "daemon"])
async def test_one_deadline_ends_a_submitted_job_everywhere(served, whose):
    blocks, due = chain(2), {whose: 0.3}
    first = served("a0", 2, ENDLESS)
    swarm = [first, served("a1", 2, ENDLESS, due.get("daemon"), join=first.address)]
    calls = [hand(first, "job", blocks[0])]
    await eventually(lambda: first.server._pending)
    await comes_to("waiting", swarm[1], "job")
    parts = await outcomes([*calls, hand(swarm[1], "job", blocks[1], deadline=due.get("client"))])
    assert [part.status for part in parts] == ["deadline"] * 2
    assert parts[0].relative_residual == pytest.approx(relative_residual(blocks, joined(parts)))
    assert whose == "daemon" or await takes_another_job(swarm)


async def test_a_deadline_names_the_daemon_that_lacks_the_job(serving):
    swarm, blocks = serving(3), chain(3)
    assert await solved(swarm, "first", blocks)
    patient = hand(swarm[0], "job", blocks[0])
    await comes_to("waiting", swarm[1], "job")
    for error in await outcomes([patient, hand(swarm[1], "job", blocks[1], deadline=0.1)]):
        assert (error.status, error.missing) == ("incomplete_swarm", ("a2",))
    assert await solved(swarm, "job", blocks)


async def test_a_deadline_holds_for_a_job_that_waits_behind_another(serving):
    swarm = serving(2, options=ENDLESS)
    calls = handed(swarm, "long", chain(2))
    for daemon in swarm:
        await comes_to("running", daemon, "long")
    patient = hand(swarm[0], "urgent", chain(2)[0])
    await comes_to("waiting", swarm[1], "urgent")
    for error in await outcomes([patient, hand(swarm[1], "urgent", chain(2)[1], deadline=0.1)]):
        assert "did not get its turn" in str(error)
    assert await ask(swarm[0], "cancel", "long")
    await outcomes(calls)


async def test_so_many_results_are_kept_and_those_that_nobody_had_go_last(served, monkeypatch):
    monkeypatch.setattr(recent, "MAX_KEPT_RESULTS", 3)
    daemon, (block,) = served("a0", 1), chain(1)
    await loses_its_result(daemon, "lost", block)
    with Client(daemon.address, timeout=WAIT) as client:
        for job in range(6):
            client.submit(block, job)
        assert [row["job"] for row in client.jobs()] == ["5", "4", "lost"]
        with pytest.raises(InputError, match="keeps only recent"):
            client.fetch(3)
        assert is_right([client.fetch("lost")], [block])


@pytest.mark.parametrize("limit", ["MAX_KEPT_BYTES", "MAX_UNCLAIMED_BYTES"])
async def test_so_many_bytes_are_kept_and_the_latest_result_in_any_case(served, monkeypatch, limit):
    """An unknown takes 16 bytes, with its index."""
    monkeypatch.setattr(recent, limit, 16 * 250)
    daemon = served("a0", 1)
    with Client(daemon.address, timeout=WAIT) as client:
        for job, size, kept in [
            ("a", 100, "a"),
            ("b", 100, "ba"),
            ("c", 100, "cb"),
            ("d", 300, "d"),
        ]:
            block = Block(range(size), np.eye(size), np.ones(size))
            if limit == "MAX_KEPT_BYTES":
                client.submit(block, job)
            else:
                await loses_its_result(daemon, job, block)
            assert [row["job"] for row in client.jobs()] == list(kept)
