"""The solver options are typed by name wherever a user gives them."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Unpack, get_type_hints

import pytest

import dcg_net
from dcg_net import apps
from dcg_net.solvers.options import SolverKeywords, SolverOptions

PROGRAM = """\
from dcg_net import Agent, Block, Swarm, solve
from dcg_net.apps import NLP, QP, fuse, launch_qp, solve_nlp, solve_qp

async def main(agent: Agent, swarm: Swarm, block: Block, qp: QP, nlp: NLP) -> None:
"""
CALLS = [
    "solve([block], {})",
    "swarm.solve([block], {})",
    "launch_qp(dict(north=qp), {})",
    "await agent.solve(block, {})",
    "await solve_qp(agent, qp, {})",
    "await solve_nlp(agent, nlp, {})",
    "await fuse(agent, [[1.0]], [1.0], [], {})",
]
COMPLAINTS = {
    "rtol=1e-6, method='admm', rho=None, relay='all', max_iterations=9": None,
    "max_iteration=9": 'Unexpected keyword argument "max_iteration"',
    "preconditioner='shwarz'": 'Argument "preconditioner"',
}


def public_functions():
    for module in (dcg_net, apps):
        for name in module.__all__:
            thing = getattr(module, name)
            if not inspect.isclass(thing):
                yield name, thing
                continue
            for member, method in inspect.getmembers(thing, callable):
                if not member.startswith("_") and hasattr(method, "__code__"):
                    yield f"{name}.{member}", method


def test_the_keywords_have_the_names_and_types_of_the_checked_options():
    hints = get_type_hints(SolverOptions)
    expected = {name: hints[name] for name in SolverOptions.model_fields}
    assert get_type_hints(SolverKeywords) == expected
    assert not SolverKeywords.__required_keys__


def test_every_public_function_that_takes_options_has_them_typed():
    types = {
        name: parameter.annotation
        for name, function in public_functions()
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind is parameter.VAR_KEYWORD and parameter.name == "options"
    }
    assert {"solve", "Swarm.solve", "Agent.solve", "solve_qp", "fuse"} <= types.keys()
    accepted = Unpack[SolverKeywords], "Unpack[SolverKeywords]"
    assert [name for name, annotation in types.items() if annotation not in accepted] == []


@pytest.mark.slow
def test_mypy_reports_a_misspelt_option_in_a_users_program(tmp_path):
    pytest.importorskip("mypy")
    lines, expected = PROGRAM.splitlines(), {}
    for call in CALLS:
        for options, complaint in COMPLAINTS.items():
            lines.append(f"    {call.format(options)}")
            if complaint:
                expected[len(lines)] = complaint
    (tmp_path / "program.py").write_text("\n".join(lines))

    # On the interpreter's path, mypy treats the package as installed and needs its py.typed.
    environment = os.environ | {"PYTHONPATH": str(Path(dcg_net.__file__).parents[1])}
    command = [sys.executable, "-m", "mypy", "--strict", "program.py"]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    errors = {int(n): text for n, text in re.findall(r"program.py:(\d+): error: (.*)", run.stdout)}
    assert errors.keys() == expected.keys(), run.stdout + run.stderr
    for number, complaint in expected.items():
        assert complaint in errors[number]
