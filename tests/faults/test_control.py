"""Real-time MPC on separate daemons: a controller stalls, dies and returns, and all run for long.

The test is the plant and the clock. A sample begins when the last one's answers are in.
"""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest

from dcg_net import launch
from tests.daemons import WAIT, until

pytest.importorskip("casadi")
import pendulums

from tests.faults import carts

pytestmark = pytest.mark.slow

CARTS = 3
SHORT = 0.3
"""The deadline of a sample that a controller is known to miss. The others have WAIT."""


class Row:
    """The carts and their controllers. One that has no answer follows its last plan."""

    def __init__(self, stack, addresses):
        self._stack, self._addresses, self.processes = stack, addresses, {}
        self.states = [np.array([pendulums.first_state(i) for i in range(CARTS)])]
        self.fresh = [{} for _ in range(CARTS)]
        """Each cart's plans of age 0, by sample."""
        self.start(*range(CARTS))

    @property
    def now(self):
        return len(self.states) - 1

    def start(self, *which):
        path = os.pathsep.join([str(Path(pendulums.__file__).parent), *sys.path])
        for i in which:
            join = [self._addresses[j] for j in pendulums.neighbors(i, CARTS)]
            process = subprocess.Popen(
                [sys.executable, carts.__file__, str(i), str(CARTS), self._addresses[i], *join],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env=os.environ | {"PYTHONPATH": path},
            )
            self.processes[i] = self._stack.enter_context(process)
            self._stack.callback(process.kill)
        for i in which:
            assert json.loads(self.processes[i].stdout.readline()) == "ready"

    def ask(self, i, sample, deadline):
        order = {"state": self.states[sample][i].tolist(), "step": sample, "deadline": deadline}
        print(json.dumps(order), file=self.processes[i].stdin, flush=True)

    def answer(self, i, sample):
        """Return the plan's age, once it is seen to be made of one sample's states."""
        plan = json.loads(self.processes[i].stdout.readline())
        assert "error" not in plan, f"cart {i} has no input at sample {sample}: {plan}"
        if age := plan["age"]:
            assert sample - age == max(self.fresh[i])
            assert plan["inputs"][:-age] == self.fresh[i][sample - age]["inputs"][age:]
            return age
        assert plan["states"][0] == self.states[sample][i].tolist()
        for j in pendulums.neighbors(i, CARTS):  # its copy of their paths starts where they are now
            assert abs(np.array(plan["x"]) - self.states[sample][j, 0]).min() < 1e-7
        assert all(other[sample]["cost"] == plan["cost"] for other in self.fresh if sample in other)
        self.fresh[i][sample] = plan
        return 0

    def sample(self, without=None, meanwhile=lambda: None):
        """Ask the controllers and move the plant. Returns the ages of their plans."""
        asked = [i for i in range(CARTS) if i != without]
        for i in asked:
            self.ask(i, self.now, WAIT if without is None else SHORT)
        meanwhile()
        ages, states, following = [self.answer(i, self.now) for i in asked], self.states[-1], []
        for i, plans in enumerate(self.fresh):
            (force,) = plans[max(plans)]["inputs"][self.now - max(plans)]
            others = states[pendulums.neighbors(i, CARTS), 0]
            following.append(pendulums.move(states[i], force, others))
        self.states.append(np.array(following))
        return ages

    def recovers(self, **first):
        """All plans are fresh by the third sample, and stay so."""
        ages = [self.sample(**first), *(self.sample() for _ in range(4))]
        assert ages[2:] == [[0] * CARTS] * 3, ages


@pytest.fixture
def row(reserve):
    with ExitStack() as stack:
        yield Row(stack, [reserve() for _ in range(CARTS)])


@pytest.mark.parametrize("frozen", [False, True], ids=["busy", "frozen"])
@pytest.mark.parametrize("victim", [0, 1], ids=["leaf", "root"])
def test_the_others_go_on_while_a_controller_stalls_dies_and_returns(row, victim, frozen):
    """A busy controller's agent still answers its peers, and a frozen one's does not."""
    assert [row.sample() for _ in range(3)] == [[0] * CARTS] * 3

    process, missed = psutil.Process(row.processes[victim].pid), [row.now, row.now + 1]
    if frozen:
        process.send_signal(signal.SIGSTOP)
        until(lambda: process.status() == psutil.STATUS_STOPPED)
    assert [row.sample(without=victim) for _ in missed] == [[1, 1], [2, 2]]
    for sample in missed:  # it works these off while the others are at the next
        row.ask(victim, sample, SHORT)

    def catch_up():
        process.send_signal(signal.SIGCONT)
        assert [row.answer(victim, sample) for sample in missed] == [1, 2]

    row.recovers(meanwhile=catch_up)

    assert row.sample(without=victim, meanwhile=process.kill) == [1, 1]
    row.processes[victim].wait(WAIT)
    assert [row.sample(without=victim) for _ in range(2)] == [[2, 2], [3, 3]]
    row.start(victim)
    row.recovers()

    while row.now < pendulums.SAMPLES:
        assert row.sample() == [0] * CARTS
    assert abs(row.states[-1][:, 2]).max() < 0.05  # every rod stands


def test_two_thousand_samples_leave_memory_flat():
    """The strict bounds are on what is allocated, which varies by some 20 kB.

    Resident memory also has freed pages that the allocators keep, and swings thirty times as far.
    Its bounds are for a leak that bypasses malloc, which would show in every stretch of samples.
    """
    samples, stretch = 2000, 200
    marks = list(range(stretch, stretch + samples + 1, stretch))
    common = {"carts": CARTS, "marks": marks, "deadline": WAIT}
    results = launch(carts.endure, {f"cart{i}": {"i": i} | common for i in range(CARTS)})
    for memory, _ in results.values():
        resident, allocated, blocks, threads = np.transpose(memory)
        assert allocated[-1] - allocated[0] < 32 * samples, allocated  # malloc's least chunk
        assert threads[-1] <= threads[0], threads
        assert np.median(np.diff(resident)) < 300 * stretch, resident  # half a plan's states
        assert resident[-1] < 1.03 * resident[0], resident
        assert blocks[-1] - blocks[0] < samples / 2, blocks  # not one object a sample
    assert sum(limited for _, limited in results.values()) >= samples / 100
