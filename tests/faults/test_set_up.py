"""A factorization that is cut short, or does not fit."""

import signal
import sys

import pytest

from dcg_net import InputError
from dcg_net.solvers.preconditioners import superlu
from tests.agents import agents, joined, solve_on
from tests.daemons import WAIT
from tests.faults import factoring
from tests.problems import plate, relative_residual, rod, save


@pytest.mark.slow
@pytest.mark.parametrize("stopped", [0, 1], ids=["its own signal", "a peer's stop"])
def test_a_daemon_ends_in_mid_factorization(daemon, tmp_path, stopped):
    paths, common = save(plate(200, 1), tmp_path), ("--agents", 2, "--peer-timeout", WAIT)
    busy = daemon(paths[0], *common, prefix=[sys.executable, factoring.__file__])
    swarm = [busy, daemon(paths[1], *common, "--join", busy.address)]
    busy.logs("Factoring")
    swarm[stopped].signal(signal.SIGTERM)
    assert [one.exits() for one in swarm] == [3, 3]
    for one in swarm:
        assert f"a{stopped} was stopped by SIGTERM" in one.report["message"]


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for buf")])
@pytest.mark.parametrize("options", [{}, {"preconditioner": "block"}, {"method": "admm"}], ids=str)
async def test_too_little_memory_for_a_factor_names_a_lighter_way(monkeypatch, error, options):
    def splu(A, *arguments, real=superlu.splu, **named):
        if A.shape[0] > 400:
            raise error
        return real(A, *arguments, **named)

    monkeypatch.setattr(superlu, "splu", splu)
    blocks = [rod(1, 20)[0], plate(30, 1)[0]]
    async with agents(2) as swarm:
        for refusal in await solve_on(swarm, blocks, **options):
            assert isinstance(refusal, InputError)
            assert str(refusal).startswith("a1: there is too little memory")
            assert "--preconditioner jacobi" in str(refusal)
        parts = await solve_on(swarm, blocks, preconditioner="jacobi")
    assert relative_residual(blocks, joined(parts)) <= 1e-8
