"""Deadlines on launched daemons."""

import signal

import numpy as np
import psutil
import pytest

from dcg_net import InputError, Swarm, SwarmError, solve
from tests.agent.servers import ENDLESS
from tests.problems import chain, relative_residual, rod

pytestmark = pytest.mark.slow


def is_overdue(result, blocks):
    assert result.status == "deadline"
    return result.relative_residual == pytest.approx(relative_residual(blocks, result.x), rel=1e-6)


def test_a_swarm_keeps_its_daemons_through_deadlines():
    blocks = rod(3, 100_000)
    with Swarm(3) as swarm:
        assert is_overdue(swarm.solve(chain(3), deadline=0.05, **ENDLESS), chain(3))
        daemons = set(psutil.Process().children(recursive=True))
        for method in ("cg", "cg-classic"):
            result = swarm.solve(blocks, deadline=0.3, method=method, preconditioner="none")
            assert is_overdue(result, blocks)
        assert is_overdue(swarm.solve(chain(3), deadline=0, **ENDLESS), chain(3))
        with pytest.raises(InputError, match="deadline must"):
            swarm.solve(chain(3), deadline=-1)
        assert relative_residual(chain(3), swarm.solve(chain(3), deadline=1e6).x) <= 1e-8
        assert set(psutil.Process().children(recursive=True)) == daemons


def test_the_time_that_daemons_take_to_start_is_not_held_against_them():
    x0 = np.ones(14)
    assert is_overdue(solve(chain(3), x0=x0, deadline=0, **ENDLESS), chain(3))


def test_a_frozen_daemon_is_named_and_the_next_solve_works():
    before = set(psutil.Process().children(recursive=True))
    with Swarm(3, peer_timeout=10, patience=1e6) as swarm:
        swarm.solve(chain(3))
        started = set(psutil.Process().children(recursive=True)) - before
        max((p for p in started if not p.children()), key=lambda p: p.pid).send_signal(
            signal.SIGSTOP
        )
        with pytest.raises(SwarmError, match="does not answer") as failure:
            swarm.solve(chain(3), deadline=0.1)
        assert len(failure.value.missing) == 1
        assert relative_residual(chain(3), swarm.solve(chain(3)).x) <= 1e-8
