"""Random schedules, and evidence that the simulator can be believed."""

import os
import subprocess
import sys
from collections import Counter

import pytest

from dcg_net.net import link
from tests.daemons import WAIT
from tests.sim.oracles import Violation, judge
from tests.sim.plan import draw
from tests.sim.world import World


def play(seeds):
    endings = Counter()
    for seed in seeds:
        try:
            endings[judge(World(draw(seed)).play())] += 1
        except Violation as violation:
            violation.add_note(f"scripts/simulate --replay {seed}")
            raise
    return endings


def test_a_quick_set():
    endings = play(range(50))
    assert endings["converged"] >= 40
    assert endings["stopped"]


@pytest.mark.slow
@pytest.mark.parametrize("first", range(50, 450, 100))
def test_a_longer_set(first):
    assert play(range(first, first + 100))["converged"] >= 80


@pytest.mark.slow
def test_a_seed_replays_exactly_in_another_process(pytestconfig):
    world = World(draw(13)).play()
    assert len(world.struck) > 1
    output = subprocess.check_output(
        [sys.executable, "-m", "tests.sim", "--replay", "13"],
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
