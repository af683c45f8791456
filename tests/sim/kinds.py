"""The world that plays a seed's schedule."""

from tests.sim.loops import LoopWorld
from tests.sim.optimizing import OptimizingWorld
from tests.sim.plan import OPTIMIZATIONS, draw
from tests.sim.regrouping import regrouping_world
from tests.sim.serving import ServingWorld
from tests.sim.world import World

WORLDS = {"jobs": World, "loop": LoopWorld, "serving": ServingWorld, "regrouping": regrouping_world}
WORLDS |= dict.fromkeys(OPTIMIZATIONS, OptimizingWorld)
OPTIMIZING = "optimizing"
"""QPs and NLPs in turn."""


def played(seed, kind=None):
    plan = draw(seed, OPTIMIZATIONS[seed % 2] if kind == OPTIMIZING else kind)
    return WORLDS[plan.kind](plan).play()
