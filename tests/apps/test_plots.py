import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from dcg_net.apps.plots import swarm_graph

GRAPH = {
    "$a_b_c$": {"neighbors": ["[red]", "007"], "parent": None},
    "[red]": {"neighbors": ["$a_b_c$", "007"], "parent": "$a_b_c$"},
    "007": {"neighbors": ["$a_b_c$", "[red]"], "parent": "$a_b_c$"},
}


def write(name, **report):
    whole = {"status": "converged", "method": "cg", "history": [1, 0.1, 0], "graph": GRAPH}
    Path(name).write_text(json.dumps(whole | report))
    return name


def texts(path):
    return {text.text for text in ElementTree.parse(path).findall(".//{*}text")}


def test_histories_and_the_graph_are_drawn_with_names_as_text(cli):
    other = write("_$x$.json", status="peer_lost", method="admm", history=[1, None, 0.5])
    cli.run("plot", write("a.json"), other, "--out", "both.svg")
    labels = {"a (cg, converged)", "_$x$ (admm, peer_lost)", "spanning tree", "3 agents"}
    assert labels | GRAPH.keys() <= texts("both.svg")


@pytest.mark.parametrize(("only", "title"), [("history", "Convergence"), ("graph", "3 agents")])
def test_one_panel(cli, only, title):
    cli.run("plot", write("a.json"), "--only", only, "--out", "one.svg")
    assert texts("one.svg") & {"Convergence", "3 agents"} == {title}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("out", "magic"), [("a.png", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_a_lone_agent_that_needed_no_iteration(cli, out, magic):
    lone = {"a": {"neighbors": [], "parent": None}}
    cli.run("plot", write("a.json", history=[0], graph=lone), "--out", out)
    assert Path(out).read_bytes().startswith(magic)


def test_agents_own_reports_make_up_the_graph_of_their_solve():
    parts = [{"solve_id": "one", "graph": {name: place}} for name, place in GRAPH.items()]
    assert swarm_graph([*parts, {"solve_id": "two", "graph": {"stranger": {}}}]) == GRAPH


def test_a_folder_stands_for_the_results_in_it(cli):
    for name, place in GRAPH.items():
        report = {"status": "converged", "history": [1, 0.1], "graph": {name: place}}
        np.savez(f"{name}.npz", indices=[0], x=[1], report=json.dumps(report))
    cli.run("plot", ".", "--out", "all.svg")
    assert "3 agents" in texts("all.svg")


def test_refusals(cli, monkeypatch):
    empty = write("empty.json", status="incomplete_swarm", history=[], graph={})
    assert "no history or graph" in cli.refusal("plot", empty, "--out", "a.png")
    assert ".png, .svg, .pdf" in cli.refusal("plot", write("a.json"), "--out", "a.bmp")
    monkeypatch.delitem(sys.modules, "dcg_net.apps.plots")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "dcg-net[plot]" in cli.refusal("plot", "a.json", "--out", "a.png")
