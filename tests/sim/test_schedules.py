"""Random schedules, and evidence that the simulator can be believed."""

import dataclasses
import itertools
import os
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

from dcg_net import Result
from dcg_net.agent.jobs.order import Order
from dcg_net.agent.membership.paxos import Paxos
from dcg_net.agent.serving.server import Server
from dcg_net.apps import Solution
from dcg_net.net import link
from tests.daemons import WAIT
from tests.sim import optimizing
from tests.sim.kinds import WORLDS, played
from tests.sim.lasting import LAST
from tests.sim.oracles import Violation
from tests.sim.plan import draw, has_wide_indices


def play(seeds, kind=None):
    endings = Counter()
    for seed in seeds:
        try:
            endings[played(seed, kind).judge()] += 1
        except Violation as violation:
            violation.add_note(f"scripts/simulate --replay {seed}" + f" --only {kind}" * bool(kind))
            raise
    return endings


def test_a_quick_set():
    assert play(range(20))["converged"] >= 16


@pytest.mark.slow
def test_some_faults_stay():
    endings = play(range(50))
    assert endings["converged"] >= 40
    assert endings["stopped"]


@pytest.mark.slow
@pytest.mark.parametrize("first", range(50, 450, 100))
def test_a_longer_set(first):
    assert play(range(first, first + 100))["converged"] >= 80


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(3352, id="a restarted daemon is the only tie to a group"),
        pytest.param(8737, id="all members go, and the only one that stays is a newcomer"),
        pytest.param(12837, id="the leader leaves, and the only other member misses the view"),
        pytest.param(14157, id="a job waits at a newcomer that replaces all members"),
        pytest.param(16967, id="a newcomer's only way in moves before it has answered"),
        pytest.param(21424, id="all whom a dropped member knew leave while it is cut off"),
        pytest.param(31247, id="a member crashes as it leaves, and is restarted"),
    ],
)
def test_a_rare_schedule(seed):
    assert play([seed])["converged"]


def test_a_lone_agent_dies_after_its_part_of_the_agreement_and_before_the_others_have_linked():
    world = played(17708)
    assert world.judge() == "stopped"
    assert [world.now(name).error.missing for name in "cj"] == [("e",), ("e",)]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["qp", "nlp"])
def test_loops_that_optimize_agree_with_a_central_solve(kind):
    worlds = [played(seed, kind) for seed in range(30)]
    assert [world.judge() for world in worlds].count("converged") >= 24
    answers = [(world.relay, answer) for world in worlds for answer in world.answers]
    seen = {(bool(relay), answer.warm, answer.solution.status) for relay, answer in answers}
    assert seen >= set(itertools.product([False, True], [False, True], ["converged"]))
    assert "deadline" in {status for *_, status in seen}
    assert any(life.crashed for w in worlds for lives in w.lives.values() for life in lives)


@pytest.mark.slow
def test_serving_schedules_have_warm_qps_among_their_solves_and_crashes():
    worlds = [played(seed, "serving") for seed in range(30)]
    assert [world.judge() for world in worlds].count("converged") >= 24
    kinds = [{type(record.outcome) for record in world.records} for world in worlds]
    assert any(kind >= {Result, Solution} for kind in kinds)
    warm = [world for world in worlds if world.warm_starts]
    assert any(life.crashed for w in warm for lives in w.lives.values() for life in lives)


def test_an_nlp_goes_on_from_a_deadline_that_came_before_its_first_callback():
    assert play([42], "nlp")["converged"]


@pytest.mark.slow
def test_schedules_with_wide_indices_are_of_every_linear_kind():
    seeds = list(filter(has_wide_indices, range(440)))
    assert {draw(seed).kind for seed in seeds} == {*WORLDS} - {"qp", "nlp"}
    assert play(seeds)["converged"] >= 24


def test_the_quick_set_has_every_kind():
    assert {draw(seed).kind for seed in range(20)} == set(WORLDS)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["jobs", "qp", "nlp"])
def test_a_seed_replays_exactly_in_another_process(pytestconfig, kind):
    worlds = (played(seed, kind) for seed in range(100))
    world = next(world for world in worlds if len(world.struck) > 1)
    output = subprocess.check_output(
        [sys.executable, "-m", "tests.sim", "--only", kind, "--replay", str(world.plan.seed)],
        cwd=pytestconfig.rootpath,
        env=os.environ | {"PYTHONHASHSEED": "1"},
        text=True,
        timeout=WAIT,
    )
    assert "\n".join(world.story) in output
    assert world.network.trace.hexdigest() in output


def test_the_simulator_catches_a_missing_epoch_check(monkeypatch):
    class AnyEpoch(int):
        def __ne__(self, other):
            return False

    def unchecked(frame):
        epoch, *rest = read(frame)
        return AnyEpoch(epoch), *rest

    read = link.read_solver_frame
    monkeypatch.setattr(link, "read_solver_frame", unchecked)
    with pytest.raises(Violation):
        play(range(50))


@pytest.mark.slow
def test_the_simulator_catches_calls_that_pair_by_counting_alone(monkeypatch):
    monkeypatch.setattr(Order, "key", lambda order, step: order.next)
    # With one set of options, no error gives the fault away sooner.
    seeds = (seed for seed in range(0, 1000, 5) if len(draw(seed).jobs) == 1 and draw(seed).stepped)
    assert any(map(wrongly_paired, seeds))


@pytest.mark.slow
def test_the_simulator_catches_an_old_result_for_an_id_that_is_used_again(monkeypatch):
    def same_block(server, new, kept):
        return getattr(kept.outcome, "block_id", "") == new.digest.hex()

    monkeypatch.setattr(Server, "_is_second_try", same_block)
    assert any(violates(seed, "serving", ("wrong pairing", "wrong answer")) for seed in range(100))


@pytest.mark.slow
def test_the_simulator_catches_a_minority_that_may_regroup(monkeypatch):
    monkeypatch.setattr(Paxos, "_is_quorum", lambda paxos, some, votes: bool(some))
    assert any(violates(seed, "regrouping", "split swarm") for seed in range(200))


@pytest.mark.parametrize("kind", ["qp", pytest.param("nlp", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("field", "spoil", "violation"),
    [
        ("x", lambda x: x + 1e-5, "wrong answer"),
        ("x", lambda x: np.nextafter(x, 0), "differing copies: name"),
        ("lam", lambda lam: np.nextafter(lam, np.inf), "differing copies: row"),
        ("cost", lambda cost: cost + 1e-3, "wrong cost"),
        ("steps", lambda steps: steps + 1, "differing endings"),
        ("status", lambda _: "stagnated", "not converged"),
    ],
)
def test_the_simulator_catches_one_agents_spoiled_solution(
    monkeypatch, kind, field, spoil, violation
):
    async def spoiled(agent, part, **arguments):
        solution = await solve(agent, part, **arguments)
        if agent.name != plan.names[0]:
            return solution
        return dataclasses.replace(solution, **{field: spoil(getattr(solution, field))})

    plan = next(filter(is_a_pair_with_both_ties, (draw(seed, kind) for seed in range(1000))))
    solve = getattr(optimizing, f"solve_{kind}")
    monkeypatch.setattr(optimizing, f"solve_{kind}", spoiled)
    assert violates(plan.seed, kind, violation)


def is_a_pair_with_both_ties(plan):
    part = WORLDS[plan.kind](plan).posed((LAST, 0)).parts[0]
    return len(plan.names) == 2 and plan.heals and part.shared and part.indices


def wrongly_paired(seed):
    return violates(seed, None, ("wrong pairing", "wrong answer"))


def violates(seed, kind, what):
    try:
        played(seed, kind).judge()
    except Violation as violation:
        return str(violation).startswith(what)
    return False


def test_a_new_model_links_no_agents_by_the_last_ones_numbers():
    """Its new coupling row has the number of an old shared variable, behind a firewall."""
    assert played(1142, None).judge() == "converged"
