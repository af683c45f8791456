"""QPs as the jobs of serving daemons."""

import asyncio
import json
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

from dcg_net import Client, InputError, SwarmError
from dcg_net.agent.part_results import read_part_result
from dcg_net.agent.serving import recent
from dcg_net.agent.serving.client import submitting
from dcg_net.agent.serving.client_connection import ClientConnection
from dcg_net.apps import NLP, QP, Solution, solve_qp, split_qp
from tests.agent.calls import eventually, outcomes
from tests.agent.servers import comes_to, handed, solved
from tests.agents import agents
from tests.clients import ask, hand, in_thread
from tests.daemons import WAIT, run, until
from tests.optimize.feeder import Feeder
from tests.optimize.problems import central, random_qp
from tests.problems import chain, save

ACCURACY = 1e-5
COAL = QP(B=[[2.0]], lb=0, A=[[1.0]], b=[3.0])
GAS = QP(B=[[1.0]], lb=0, ub=1.5, A=[[1.0]])
ALONE = QP(B=np.eye(2), c=[-1, -3], ub=2)
"""Its minimum is at (1, 2)."""


@pytest.fixture
def client(served):
    with Client(served("a0", 1).address, timeout=WAIT) as made:
        yield made


async def test_qps_and_linear_solves_take_turns_and_are_listed_and_fetched(serving):
    swarm = serving(2)
    for turn in range(2):
        coal, gas = await asyncio.gather(*handed(swarm, f"qp {turn}", [COAL, GAS]))
        assert_allclose([*coal.x, *gas.x, *coal.lam, coal.cost], [1.5, 1.5, -3, 3.375])
        assert await solved(swarm, f"linear {turn}", chain(2))
    again = await ask(swarm[1], "fetch", "qp 1")
    assert isinstance(again, Solution)
    assert (again.x.tobytes(), again.history) == (gas.x.tobytes(), gas.history)
    row = (await ask(swarm[0], "jobs"))[1]
    assert (row["job"], row["state"], row["status"]) == ("qp 1", "finished", "converged")


async def test_every_argument_of_a_part_reaches_its_daemon(serving):
    names = {("bus", (7,), 'it\'s (a) "name"\\'): 0, 2**70: [1]}
    own = {"G": [[1, 1, 1]], "e": [1], "F": [[1, -1, 0]], "lower": 0.5, "ub": [9, 9, 0.1]}
    A, D = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 1]]), -np.array([[0, 0, 0], [0, 2, 1], [0, 1, 2]])
    parts = [
        QP(B=np.diag([1, 2, 3]), c=[1, 0, -1], **own, A=A, b=[0, 1, 2], D=D, shared=names),
        QP(B=np.eye(3), A=[[0, 0, 1], [0, 0, 2]], indices=[5, 2], at_most=[1, 0], shared=names),
    ]
    submitted = await asyncio.gather(*handed(serving(2), "job", parts))
    async with agents(2) as swarm:
        direct = await asyncio.gather(*map(solve_qp, swarm, parts))
    for one, other in zip(submitted, direct, strict=True):
        assert one.converged
        for field in ("x", "kappa", "z", "z_box", "lam", "indices", "cost"):
            assert_allclose(getattr(one, field), getattr(other, field), atol=1e-9)


async def test_an_infeasible_job_names_the_conflict_in_the_users_own_rows(serving):
    parts = [QP(B=[[1]], ub=1, A=[[0], [1]], b=[0, 3]), QP(B=[[1]], ub=1, A=[[0], [1]])]
    first, _ = await asyncio.gather(*handed(serving(2), "job", parts))
    assert (first.reason, first.conflict_agents) == ("infeasible", ["a0", "a1"])
    assert sorted(first.conflicts) == [("A", 1), ("ub", 0)]


def test_a_start_is_a_solution_a_jobs_id_or_an_x(client):
    feeder = Feeder(1)
    cold, (part,) = client.submit(feeder.parts(0)[0], 0), feeder.parts(1)
    for start in (cold, "0", 0):
        warm = client.submit(part, "warm", start)
        assert feeder.error(1, [warm]) <= ACCURACY
        assert warm.steps < cold.steps / 2
    assert_allclose(client.submit(ALONE, "x", start=[0.5, 1], max_steps=0).x, [0.5, 1])


def test_only_vectors_are_sent_while_the_matrices_stay(client, monkeypatch):
    sent, ask = [], ClientConnection.ask
    monkeypatch.setattr(ClientConnection, "ask", lambda *a: sent.append(len(a[1])) or ask(*a))
    B, c = np.eye(60) + 1, np.arange(60.0)
    for matrix, cost in [(B, c), (B, 2 * c), (2 * B, c)]:
        solution = client.submit(QP(B=matrix, c=cost), "job")
        assert_allclose(solution.x, np.linalg.solve(matrix, -cost), atol=1e-6)
    assert sent[1] < B.nbytes / 10 < B.nbytes < min(sent[0], sent[2])


def test_a_row_that_only_b_holds_may_be_zero_for_a_while(client):
    part = QP(B=[[1]], c=[-1], A=[[0]], b=[1], at_most=True)
    for b, status in [(0, "converged"), (-1, "inconsistent"), (1, "converged")]:
        assert client.submit(part.with_vectors(b=[b]), "job").status == status


def test_equalities_are_told_from_inequalities_with_the_same_matrix(client):
    given = {"B": [[1]], "c": [-1]}
    assert_allclose(client.submit(QP(**given, G=[[1]], e=[2]), "job").x, 2)
    assert_allclose(client.submit(QP(**given, F=[[1]], upper=2), "job").x, 1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"start": "unknown"}, "job unknown, which is not among those that a0 still keeps"),
        ({"start": "linear"}, "job linear, which was a linear solve"),
        ({"start": "failed"}, "job failed, which failed"),
        ({"start": [1, 2, 3]}, "start has 3 entries, but must have 2"),
        ({"start": "small"}, "start.x has 1 entries, but must have 2"),
        ({"start": {}}, "start must be an earlier Solution, an earlier job's id or an x"),
        ({"start": [1, 2], "x0": [1, 2]}, "Give only one"),
        ({"max_steps": -1}, "max_steps must be a whole number"),
        ({"name": "a1"}, "the daemon is a0"),
        ({"block": chain(1)[0], "max_steps": 3}, "max_steps is for a QP"),
        ({"block": NLP(x0=[0], cost=sum, gradient=np.ones_like)}, "NLP cannot .* solve_nlp"),
    ],
)
def test_a_bad_submit_is_refused_and_the_next_one_works(client, arguments, cause):
    client.submit(chain(1)[0], "linear")
    client.submit(GAS, "small")
    with pytest.raises(InputError, match=r"lb\[0\] = 3.0 is above ub\[0\]"):
        client.submit(ALONE.with_vectors(lb=3), "failed")
    with pytest.raises(InputError, match=cause):
        client.submit(**{"block": ALONE, "job": "job"} | arguments)
    assert_allclose(client.submit(ALONE, "job").x, [1, 2])


async def test_blocks_and_parts_in_one_job_are_refused_at_every_agent(serving):
    swarm = serving(2)
    for part in (GAS, QP(B=[[1]], shared={"v": 0})):
        for error in await outcomes(handed(swarm, "mixed", [chain(2)[0], part])):
            assert isinstance(error, InputError)
            assert "solve_qp at a1, but solve at a0. One job cannot mix blocks" in str(error)
    assert await solved(swarm, "linear", chain(2))


async def test_a_waiting_qp_can_be_joined_cancelled_and_outlasted_by_its_deadline(serving):
    first, second = serving(2)
    waiting = [hand(first, "job", COAL), hand(first, "job", COAL)]
    await eventually(lambda: [len(j.listeners) for j in first.server._pending.values()] == [2])
    with pytest.raises(InputError, match="waiting already, with a different part"):
        await hand(first, "job", COAL.with_vectors(b=[2]))
    with pytest.raises(InputError, match="job job, which has not finished"):
        await hand(first, "next", COAL, start="job")
    assert (await hand(second, "job", GAS)).converged
    assert_allclose([one.x for one in await asyncio.gather(*waiting)], 1.5)
    cancelled = hand(first, "other", COAL)
    await comes_to("waiting", second, "other")
    assert await ask(second, "cancel", "other")
    with pytest.raises(SwarmError, match="cancelled at a1"):
        await cancelled
    with pytest.raises(SwarmError) as late:
        await hand(first, "late", COAL, deadline=0.05)
    assert (late.value.missing, late.value.result) == (("a1",), None)


def test_a_deadline_gives_the_best_point_so_far(client):
    solution = client.submit(Feeder(1).parts(0)[0], "job", deadline=0)
    assert (solution.status, np.isfinite(solution.x).all()) == ("deadline", True)


def test_a_solution_that_no_client_has_received_answers_the_same_submit(client):
    with pytest.raises(OSError, match="full"), submitting(client, ALONE, "j", *[None] * 3) as lost:
        raise OSError("The disk is full.")
    assert client.submit(ALONE, "j").seconds == lost["solution"].seconds
    assert client.submit(ALONE, "j").seconds != lost["solution"].seconds


def test_solutions_count_towards_the_bound_on_kept_results(client, monkeypatch):
    monkeypatch.setattr(recent, "MAX_KEPT_BYTES", 40_000)
    for job in range(4):
        client.submit(QP(B=np.eye(1000)), job)
    assert [row["job"] for row in client.jobs()] == ["3", "2"]


def test_a_client_replaces_the_start_that_its_restarted_daemon_has_lost(served, reserve):
    feeder, address = Feeder(1), reserve()
    first = served("a0", 1, listen=address)
    with Client(address, timeout=WAIT) as client:
        cold = client.submit(feeder.parts(0)[0], "first")
        first.stop()
        served("a0", 1, listen=address)
        warm = client.submit(feeder.parts(1)[0], "second", start="first")
    assert feeder.error(1, [warm]) <= ACCURACY
    assert warm.steps < cold.steps / 2


@pytest.mark.slow
async def test_parts_are_submitted_fetched_and_collected_by_the_commands(serving, tmp_path):
    swarm, whole = serving(2), random_qp("feasible", 0)
    for k, part in enumerate(split_qp(*whole, agents=2).values()):
        part.save(tmp_path / f"a{k}.npz")
    (results := tmp_path / "results").mkdir()

    def submit(k, job, *more, to=None):
        where = "--to", swarm[k if to is None else to].address, "--job", job, "--json"
        return run("submit", tmp_path / f"a{k}.npz", *where, *more)

    async def both(job, flags):
        done = await asyncio.gather(
            *(in_thread(lambda k=k: submit(k, job, *flags(k))) for k in (0, 1))
        )
        assert [one.returncode for one in done] == [0, 0], done
        return json.loads(done[0].stdout)

    cold = await both("cold", lambda k: ("--out", results / f"a{k}.npz"))
    warm = await both(
        "warm", lambda k: ("--x0", results / "a1.npz") if k else ("--start-job", "cold")
    )
    assert (warm["job"], warm["agents"], warm["steps"] < cold["steps"]) == ("warm", 2, True)
    (results / "a1.npz").unlink()
    fetch = "fetch", "--to", swarm[1].address, "--job", "cold", "--out", results / "a1.npz"
    assert "converged" in run(*fetch).stdout
    assert run("collect", results, "--out", tmp_path / "x.npy").returncode == 0
    assert_allclose(np.load(tmp_path / "x.npy"), central(whole), atol=ACCURACY)

    assert "This part is a0's, but the daemon is a1" in submit(0, "astray", to=1).stderr
    assert submit(0, "late", "--deadline", 0.05, "--out", results / "a0.npz").returncode == 3
    assert "job late" in run("collect", results).stderr


async def test_fetch_saves_a_failure_so_that_an_older_result_cannot_pass_for_it(cli, serving):
    swarm = serving(2)
    os.mkdir("x")

    def fetch(k, job, code, out=None):
        where = "--to", swarm[k].address, "--job", job, "--out", out or f"x/a{k}.npz"
        cli.run("fetch", *where, code=code)

    await outcomes(handed(swarm, "monday", [COAL, GAS]))
    fetch(0, "monday", code=0)
    fetch(1, "monday", code=0)
    (error,) = await outcomes([hand(swarm[0], "tuesday", COAL, deadline=0.05)])

    fetch(0, "tuesday", code=3, out="alone.npz")
    saved = read_part_result("alone.npz")
    assert (saved.job, saved.solution.status) == ("tuesday", "incomplete_swarm")
    assert saved.solution.message == str(error)
    fetch(0, "tuesday", code=3)
    assert "job tuesday came later and failed" in cli.refusal("collect", "x")

    fetch(0, "unknown", code=2, out="none.npz")
    swarm[0].stop()
    fetch(0, "tuesday", code=3, out="none.npz")  # silence says nothing of the job
    assert "none.npz" not in os.listdir()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--max-steps", 3], "are for a QP"), (["--start-job", 1, "--x0", "x.npy"], "only one")],
)
def test_submit_refuses_flags_that_do_not_fit(cli, served, tmp_path, flags, cause):
    where = "--to", served("a0", 1).address, "--job", 1
    assert cause in cli.refusal("submit", *save(chain(1), tmp_path), *where, *flags)


@pytest.mark.slow
async def test_daemons_that_start_with_parts_solve_them_once_and_serve_on(daemon, tmp_path):
    def start(name, *more):
        how = "--serve", "--agents", 2, "--max-steps", 50, "--out", tmp_path / f"x-{name}.npz"
        return daemon(tmp_path / f"{name}.npz", *how, *more)

    def state(one):
        with Client(one.address, timeout=WAIT) as client:
            return [(row["job"], row["state"]) for row in client.jobs()]

    COAL.save(tmp_path / "coal.npz")
    GAS.save(tmp_path / "gas.npz")
    coal = start("coal")
    gas = start("gas", "--join", coal.address)
    until(lambda: state(coal) == state(gas) == [("initial", "finished")])
    assert_allclose(np.load(tmp_path / "x-gas.npz")["x"], 1.5)
    gas.process.kill()
    gas.exits()
    gas = start("gas", "--join", coal.address)
    gas.logs("has done the job initial already")
    assert_allclose((await ask(gas, "fetch", "initial")).x, 1.5)
    jobs = handed([coal, gas], "next", [COAL.with_vectors(b=[1.5]), GAS], start="initial")
    assert_allclose([one.x[0] for one in await asyncio.gather(*jobs)], [0.5, 1])
    differing = [hand(coal, "last", COAL), hand(gas, "last", GAS, max_steps=7)]
    assert "max_steps=50 at coal" in str((await outcomes(differing))[0])


@pytest.mark.slow
def test_three_daemons_run_200_warm_jobs_in_flat_memory_and_one_is_killed(daemon, reserve):
    feeder, addresses = Feeder(3), [reserve() for _ in range(3)]

    def start(k):
        where = "--listen", addresses[k], "--join", addresses[k - 1], "--patience", WAIT
        started = daemon("--serve", "--name", f"a{k}", "--agents", 3, *where)
        started.logs("Listening on")
        return started

    swarm, used, steps = [start(k) for k in range(3)], [], []
    with ExitStack() as stack:
        pool = stack.enter_context(ThreadPoolExecutor(3))
        clients = [stack.enter_context(Client(address, timeout=WAIT)) for address in addresses]
        for job in range(201):
            parts, earlier, calls = feeder.parts(job), job - 1 if job else None, []
            for k in range(3):
                if (job, k) == (40, 2):  # while the others wait for it
                    swarm[k].process.kill()
                    swarm[k].exits()
                    swarm[k] = start(k)
                calls.append(pool.submit(clients[k].submit, parts[k], job, earlier))
            solutions = [call.result(WAIT) for call in calls]
            assert feeder.error(job, solutions) <= ACCURACY, job
            steps.append(solutions[0].steps)
            used.append([psutil.Process(one.process.pid).memory_info().rss for one in swarm])
    assert np.median(steps[1:]) < steps[0] / 2
    # By then each daemon keeps as many results as it ever will.
    early, late = np.median(used[110:120], axis=0), np.median(used[-10:], axis=0)
    assert (late <= early + 2**20).all(), (early, late)
