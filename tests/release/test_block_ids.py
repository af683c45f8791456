"""A restarted daemon knows its stored result by block_id, so an upgrade must not change that."""

import json

import pytest

from tests.release.problem import write_problem

pytestmark = pytest.mark.slow


def test_block_ids_from_python_are_unchanged(release, today):
    old = release.ask("block_ids.py", release.number)
    assert len(set(old.values())) == len(old)
    assert today.ask("block_ids.py", release.number) == old


def test_block_ids_from_the_command_line_are_unchanged(release, cli):
    write_problem()
    lines = [
        f"agent problem/north.npz --agents 1 {options}"
        for options in (
            "",
            "--method cg-classic --preconditioner jacobi --reorthogonalize",
            "--method admm --rho 3 --rtol 1e-6 --atol 1e-9 --max-iterations 5000",
        )
    ]
    printed = release.commands(*(f"{line} --json" for line in lines))
    old = [json.loads(text)["block_id"] for text in printed]
    assert len(set(old)) == len(old)
    assert [cli.report(*line.split())["block_id"] for line in lines] == old
