"""Whether a solve eliminates along the tree, and its first pass.

Small blocks do not wait to hear that the swarm will: their first pass rides on the round in which
the agents agree. If one of them declines, or the facts turn out otherwise, it is made again.
"""

import math
from typing import NamedTuple

import numpy as np

from dcg_net.errors import InputError
from dcg_net.problem.overlap import Overlap
from dcg_net.solvers.collective import Collective, RiderStatus
from dcg_net.solvers.digests import key_of
from dcg_net.solvers.elimination.fronts import Fit, Fronts
from dcg_net.solvers.elimination.tree import SHIFTS, Elimination, Entries, Pass
from dcg_net.solvers.facts import Affordable, Facts, MatrixInfo
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.setup import Setup, scaling
from dcg_net.solvers.task import Task
from dcg_net.values.arrays import Vector


class TreeFacts(NamedTuple):
    """One agent's facts about the tree."""

    eliminated: int = 0
    rung: int = 0
    fit: Fit = Fit.TOO_LARGE
    relayed_fit: Fit = Fit.TOO_LARGE


class Factored(NamedTuple):
    """The whole swarm has its factors."""

    first: Pass
    guess: Vector
    """The first pass's solution, in the solver's units."""
    exact: bool
    """Whether no index was left out."""

    def has_free_directions(self, unknowns: int, x0: Vector | None) -> bool:
        """Whether S may be singular where it matters: the guess would then be one x among many."""
        tree = self.first.tree
        if x0 is not None and not self.exact and x0[tree.fronts.left_out].any():
            return True
        return tree.may_be_singular(unknowns)

    async def apply(self, net: Collective, r: Vector, out: Vector) -> None:
        again = Pass(net, self.first.tree, self.first.entries, r / net.overlap.multiplicity)
        await again.alone(whole=False)
        out[:] = again.x


def is_wanted(options: SolverOptions) -> bool:
    return options.resolve("tree") == "tree"


def is_chosen(options: SolverOptions, facts: Facts) -> bool:
    """The same on all agents."""
    if not is_wanted(options) or options.preconditioner == "tree":
        return is_wanted(options)
    if facts.affordable != Affordable.schwarz:
        return False
    return _relays(options, facts) or facts.fit <= (Fit.CHEAP if facts.exact_relay else Fit.PAYS)


def _relays(options: SolverOptions, facts: Facts) -> bool:
    """All or nothing: relaying a part saves some iterations, and no time."""
    fits = facts.relayed_fit < Fit.TOO_LARGE or options.preconditioner == "tree"
    return facts.exact_relay > 0 and options.allows_relay(facts.exact_relay) and fits


class AlongTree:
    """What one agent keeps of the elimination from solve to solve."""

    def __init__(self) -> None:
        self._overlap: Overlap | None = None
        self._fronts: dict[bool, Fronts] = {}
        self._tree: Elimination | None = None
        self._eliminated = self._rung = 0
        self._exact_relay: int | None = None
        self._is_likely = True

    def forget(self, declined: bool) -> None:
        """Once `auto` has `declined` the tree, no pass rides in vain until it chooses it again."""
        self._tree, self._eliminated, self._rung = None, 0, 0
        self._is_likely = self._is_likely and not declined

    def facts(self, net: Collective, task: Task, info: MatrixInfo) -> TreeFacts:
        options = task.options
        hopeless = options.preconditioner == "auto" and info.affordable != Affordable.schwarz
        if hopeless or not is_wanted(options):
            return TreeFacts()
        fit = self._fronts_for(net, task, False).fit(info.S)
        relayed = self._fronts_for(net, task, True).fit(info.S) if options.relay else fit
        return TreeFacts(self._eliminated, self._rung, fit, relayed)

    def ride(self, net: Collective, task: Task, info: MatrixInfo) -> Pass | None:
        """The first pass, if it is quick and likely to be the right one."""
        options, known = task.options, self._exact_relay
        if not (self._is_likely and info.affordable == Affordable.schwarz and is_wanted(options)):
            return None
        if (options.relay and known is None) or self._rung == len(SHIFTS):
            return None
        fronts = self._fronts_for(net, task, bool(known and options.allows_relay(known)))
        if not fronts.is_small or scaling(info.largest)[1]:
            return None
        entries = Entries(info.S, info.key, info.largest or 1.0, 0, SHIFTS[self._rung])
        return Pass(net, self._elimination(fronts), entries, task.block.s)

    async def factor(
        self,
        net: Collective,
        task: Task,
        info: MatrixInfo,
        facts: Facts,
        setup: Setup,
        first_pass: Pass | None,
    ) -> Factored | None:
        """None if S has turned out not to be semi-definite."""
        relayed, exponent = _relays(task.options, facts), math.frexp(facts.largest_s)[1] - 1
        fronts = self._fronts_for(net, task, relayed)
        if fronts.fit(info.S) is Fit.TOO_LARGE:
            raise InputError(_too_large(fronts))
        self._exact_relay, exact = facts.exact_relay, relayed or not facts.exact_relay
        self._is_likely, eliminated = True, key_of(facts.matrices, relayed)
        # A matrix that is new starts at the first shift, so that no result depends on the last.
        same = facts.eliminated == eliminated and facts.affordable != Affordable.none
        start, self._eliminated = facts.rung if same else 0, 0
        for rung in range(start, len(SHIFTS)):
            right = first_pass and (first_pass.tree.fronts, first_pass.entries.shift) == (
                fronts,
                SHIFTS[rung],
            )
            unscaled = not setup.exponent and abs(exponent) < 200
            if first_pass and right and unscaled and first_pass.trouble is not RiderStatus.DECLINED:
                first, guess = first_pass, np.ldexp(first_pass.x, -exponent)
            else:
                key = task.progress.attempt if task.is_operator else info.key
                magnitude = math.ldexp(info.largest, -setup.exponent) or 1.0
                S, b = await setup.S.entries(net), np.ldexp(task.block.s, -exponent)
                entries = Entries(S, key, magnitude, setup.exponent, SHIFTS[rung])
                first = Pass(net, self._elimination(fronts), entries, b)
                if await first.alone() is RiderStatus.DECLINED:  # a parent had lost a complement
                    await first.alone()
                guess = first.x
            if not first.trouble:
                self._eliminated, self._rung = eliminated, rung
                return Factored(first, guess, exact)
            first_pass = None
        self._tree, self._eliminated, self._rung = None, eliminated, len(SHIFTS)
        return None

    def _fronts_for(self, net: Collective, task: Task, relayed: bool) -> Fronts:
        if self._overlap is not net.overlap:
            self._overlap, self._fronts, self._exact_relay = net.overlap, {}, None
        if relayed not in self._fronts:
            self._fronts[relayed] = Fronts(net.overlap, net.tree, task.block.indices, relayed)
        return self._fronts[relayed]

    def _elimination(self, fronts: Fronts) -> Elimination:
        if self._tree is None or self._tree.fronts is not fronts:
            self._tree = Elimination(fronts)
        return self._tree


def _too_large(fronts: Fronts) -> str:
    remedy = "no --relay" if fronts.relayed else "--preconditioner auto"
    return (
        f"elimination along the tree would need a dense front of {fronts.size:,} rows here "
        f"({8 * fronts.size**2 / 2**30:.2g} GiB), which is too large. Use {remedy}."
    )
