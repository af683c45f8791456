"""The verdict of `status --whole`, and the pictures of odd, large or damaged statuses."""

import json
from pathlib import Path
from xml.etree import ElementTree

import pytest

from dcg_net.agent.whole_status import summarize
from dcg_net.net.member_status import MemberStatus

ROOT, LEFT, RIGHT = "$a_b_c$", "[red]", "007"


def member(parent, round_trips, computing=0.1, global_sums=100, exchanges=0):
    job = {"seconds": 10, "computing": computing, "computing_share": computing / 10}
    return MemberStatus(
        **dict.fromkeys(("residual_norm", "newton_step", "cost", "kind")),
        phase="idle",
        parent=parent,
        children=(),
        depth=int(parent is not None),
        iteration=1,
        residuals={},
        last_job=job | {"global_sums": global_sums, "exchanges": exchanges},
        round_trips=round_trips,
    )


def triangle(in_tree=1e-3, outside=1e-3, **job):
    answers = {
        ROOT: member(None, {LEFT: in_tree, RIGHT: 1e-3}, **job),
        LEFT: member(ROOT, {ROOT: in_tree, RIGHT: outside}, **job),
        RIGHT: member(ROOT, {ROOT: 1e-3, LEFT: outside}, 1.0, **job),
    }
    return summarize(sorted(answers), answers)


def write(status):
    Path("status.json").write_text(json.dumps({"phase": "idle", **status}))
    return "status.json"


def drawn(cli, status, *options):
    cli.run("plot", write(status), "--out", "status.svg", *options)
    return {text.text for text in ElementTree.parse("status.svg").findall(".//{*}text")}


@pytest.mark.parametrize(
    ("swarm", "kind", "seconds"),
    [
        ({}, "agent", 1),
        ({"in_tree": 0.05}, "link", 5),
        ({"in_tree": None}, "link", 9.9),
        ({"outside": 0.05}, "agent", 1),
        ({"outside": 0.05, "exchanges": 100}, "link", 2.5),
    ],
    ids=str,
)
def test_a_link_costs_only_the_rounds_that_cross_it(swarm, kind, seconds):
    assert triangle(**swarm)["bottleneck"] == {"kind": kind, "seconds": pytest.approx(seconds)}


@pytest.mark.filterwarnings("error")
def test_names_are_drawn_as_text(cli):
    texts = drawn(cli, triangle(in_tree=0.05))
    assert {f"Bottleneck: the link {ROOT} – {LEFT}", ROOT, LEFT, RIGHT, "50 ms"} <= texts


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_lone_agent_and_the_graph_alone(cli):
    status = summarize(["a"], {"a": member(None, {})})
    assert {"1 agent", "no link"} <= drawn(cli, status)
    assert "no link" not in drawn(cli, status, "--only", "graph")


@pytest.mark.slow
def test_a_large_swarm_shows_its_slowest(cli):
    answers = {"a0": member(None, {})}
    for k in range(1, 200):
        answers[f"a{k}"] = member(up := f"a{(k - 1) // 3}", {up: 1e-6 * k}, 1 + (k == 77))
    texts = drawn(cli, summarize(sorted(answers), answers))
    assert {"Bottleneck: computing at a77", "Round trip: the longest 10 of 199"} <= texts


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"links": [{"between": ["a"]}]}, "a bad links.0.between"),
        ({"bottleneck": {"kind": "link", "seconds": float("nan")}}, "a bad bottleneck.seconds"),
        ({"member_status": {"a": 1}}, "a bad member_status.a"),
        ({"member_status": {}}, "has no member"),
    ],
)
def test_a_damaged_status_is_refused(cli, change, cause):
    assert cause in cli.refusal("plot", write(triangle() | change), "--out", "a.png")


def test_a_status_is_drawn_only_whole_and_by_itself(cli):
    assert "status --whole --json" in cli.refusal("plot", write({}), "--out", "a.png")
    whole = write(triangle())
    assert "by itself" in cli.refusal("plot", whole, whole, "--out", "a.png")
    assert "no history" in cli.refusal("plot", whole, "--only", "history", "--out", "a.png")
