"""Particular faults, each with what it must lead to."""

import numpy as np
import pytest

from dcg_net.agent.membership.link_handler import LinkHandler
from dcg_net.errors import InputError
from dcg_net.net.frames import SOLVER_MARK, ProtocolError
from tests.agents import joined
from tests.problems import chain, random_blocks, relative_residual, rod
from tests.sim.network import End
from tests.sim.oracles import judge
from tests.sim.plan import PATIENCE, Fault, Plan
from tests.sim.world import World


def line(blocks, *faults, seed=0, options=None, **settings):
    names = list("abcdefgh"[: len(blocks)])
    ways_in = {name: names[max(k - 1, 0) : k] for k, name in enumerate(names)}
    return World(Plan(seed, names, [(blocks, options or {})], ways_in, list(faults), **settings))


@pytest.mark.parametrize("kind", ["reset", "kill"])
@pytest.mark.parametrize("method", ["cg", "cg-classic", "admm"])
def test_a_resumed_solve_keeps_its_progress(method, kind):
    blocks, options = chain(4, length=12), {"method": method, "preconditioner": "none"}
    calm = line(blocks, options=options).play().now("a").results[0]
    frames = 6 * (2 if method == "cg-classic" else 1) * calm.iterations
    fault = Fault(kind, ("began", 4), deliveries=frames * 3 // 4, seconds=1.0, victim="b")
    world = line(blocks, fault, options=options).play()
    assert judge(world) == "converged"
    result = world.now("a").results[0]
    assert result.recoveries == 1
    resumed_at = world.resumed_at["a"]
    assert resumed_at > 0.4 * calm.iterations
    assert np.nanmax(result.history[resumed_at:]) < 0.02 * result.history[0]
    assert result.iterations < 1.3 * calm.iterations


@pytest.mark.parametrize("private", [1, 210], ids=["riding", "offloaded"])
def test_a_crash_at_any_moment_of_the_factorization_along_the_tree(private):
    ring = [[k, (k + 1) % 4, *range(9 + k * private, 9 + (k + 1) * private)] for k in range(4)]
    blocks, resumed = random_blocks(ring), 0
    for deliveries in range(0, 24, 3):
        fault = Fault("kill", ("began", 1), deliveries, 0.1, victim="abcd"[deliveries % 4])
        world = line(blocks, fault, options={"relay": 1 if private > 1 else 0}).play()
        assert judge(world) in ("converged", "left behind")
        results = [file[0] for file in world.files.values()]
        resumed += any(result.recoveries for result in results)
        assert private == 1 or {result.preconditioner for result in results} == {"tree"}
    assert resumed >= 4


def test_a_step_longer_than_patience_is_no_fault():
    fault = Fault("long step", ("began", 3), seconds=2 * PATIENCE, victim="b")
    world = line(chain(3), fault, operators=("b",)).play()
    assert judge(world) == "converged"
    assert world.now("a").ended > 2 * PATIENCE
    assert world.now("a").results[0].recoveries == 0


def test_a_machine_that_is_suspended_with_all_its_daemons_loses_nobody():
    faults = [Fault("freeze", ("began", 3), seconds=2 * PATIENCE, victim=name) for name in "abc"]
    world = line(chain(3), *faults).play()
    assert judge(world) == "converged"
    assert world.now("a").results[0].recoveries == 0


def test_a_path_that_drops_large_packets_is_not_retried_for_ever(monkeypatch):
    def write(end, data):
        if len(data) > 400 and data[4] == SOLVER_MARK:
            stuck.add(end)
        if end not in stuck:
            passes(end, data)

    passes, stuck = End.write, set()
    monkeypatch.setattr(End, "write", write)
    world = line(random_blocks([range(60), range(60)])).play()
    assert not world.hang
    for name in "ab":
        assert world.now(name).ended < 2 * PATIENCE
        assert world.now(name).error.status == "peer_lost"
        assert "again and again" in str(world.now(name).error)


def test_a_solve_that_gains_between_faults_outlasts_any_number_of_them():
    faults = [Fault("silent link", ("began", 2 * k), 50, victim="a") for k in range(1, 21)]
    world = line(rod(2, 150), *faults, options={"preconditioner": "none"}, peer_timeout=3).play()
    assert judge(world) == "converged"
    assert world.now("a").results[0].recoveries == 20
    assert world.now("a").ended > PATIENCE


@pytest.mark.parametrize("seed", range(6))
def test_a_daemon_that_thaws_after_it_was_replaced_keeps_its_place(seed):
    fault = Fault("twin", ("began", 3), 20, seconds=0.4 * (seed + 1), victim="abc"[seed % 3])
    options = {"preconditioner": "none"}
    world = line(rod(3, 30), fault, seed=seed, options=options, latency=0.01).play()
    assert not world.loop.errors
    old, new = world.lives[fault.victim]
    assert f"both named {fault.victim}" in str(new.error), world.story
    parts = [lives[0].results[0] for lives in world.lives.values()]
    assert old.results[0].recoveries
    assert relative_residual(rod(3, 30), joined(parts)) <= 1e-8


def test_a_different_block_is_named_when_the_right_one_never_comes():
    fault = Fault("kill", ("began", 3), 5, seconds=None, victim="c", changes=True)
    world = line(chain(3), fault).play()
    assert judge(world) == "stopped"
    for name in "ab":
        assert "c came back with a different block" in str(world.now(name).error)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("mistake", "cause"),
    [({"name": "a"}, "both named a"), ({"agents": 5}, "the same --agents")],
    ids=["name", "agents"],
)
def test_a_mistake_reaches_daemons_that_start_moments_later(mistake, cause, seed):
    world = line(chain(4), seed=seed, stagger=1.0, mistakes={"c": mistake}).play()
    assert not world.loop.errors
    for name in "abcd":
        assert isinstance(world.now(name).error, InputError), world.story
        assert cause in str(world.now(name).error)


@pytest.mark.parametrize("seed", range(8))
def test_one_agent_too_many_is_an_error_on_every_daemon(seed):
    """All have met before any is given its block, so no three can run ahead."""
    mistakes = {name: {"agents": 3} for name in "abcd"}
    world = line(chain(4), seed=seed, stagger=1.0, mistakes=mistakes, idle=2.5).play()
    assert not world.loop.errors
    for name in "abcd":
        assert "one agent too many" in str(world.now(name).error), world.story


@pytest.mark.parametrize("objector", "ab")
def test_a_link_that_is_refused_each_time_is_dialed_once_a_second(monkeypatch, objector):
    def received(handler, link, message):
        if link.name != objector:  # so the receiver is the objector
            raise ProtocolError("nonsense")

    monkeypatch.setattr(LinkHandler, "received", received)
    world = line(chain(2), latency=0.02).play()
    links = sum("b: Linked to a" in event for event in world.story)
    assert PATIENCE / 2 < links <= PATIENCE + 5
