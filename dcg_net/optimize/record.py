"""What an optimization has to show so far. It outlives faults, so that a deadline has an answer."""

from collections.abc import Callable
from typing import NamedTuple

from dcg_net.optimize.formulation.problem import Point
from dcg_net.optimize.parameters import Optimality
from dcg_net.optimize.termination.optimality import Report

Line = dict[str, float]

_KEPT = 4
"""Agents are at most one round apart, and a round keeps fewer points than this."""


class Candidate(NamedTuple):
    point: Point
    report: Report
    steps: int
    uncertainty: float | None = None
    """Of an accepted solution: how far x may be off, relative to its size."""
    is_tested: bool = True
    """Otherwise the report has the method's own errors."""


class Record:
    """All agents keep the same points. After a fault, some may lack the latest."""

    def __init__(self, watch: Callable[[Line], object] | None = None) -> None:
        self.steps = self.attempt = self.number = 0
        """`number` counts the points that were kept in this `attempt`."""
        self.history: list[Line] = []
        self.kept: dict[int, Candidate] = {}
        self._watch = watch

    @property
    def best(self) -> Candidate:
        return self.kept[self.number]

    def begin(self, attempt: int) -> None:
        self.attempt, self.steps, self.number, self.kept, self.history = attempt, 0, 0, {}, []

    def go_back(self, number: int) -> None:
        """To a point that all agents have."""
        self.number, (_, report, self.steps, *_) = number, self.kept[number]
        self.history = [line for line in self.history if line["step"] < self.steps]
        self.history.append({"step": self.steps, **report._asdict()})

    def consider(
        self, point: Point, report: Report, is_guess: bool = False, is_tested: bool = True
    ) -> None:
        """Keep the point if its error is the least so far, or if it and the best are both rough.

        `is_guess` marks an active-set iterate. It may be far off, so only the first rule applies.
        """
        self._write(report)
        least = self.best.report.error if self.kept else report.error
        is_rough = least > Optimality.ROUGH and report.error < 1 / Optimality.ROUGH
        if report.error <= least or (is_rough and not is_guess):
            self._keep(Candidate(point, report, self.steps, None, is_tested))

    def amend(self, point: Point, report: Report) -> None:
        """The best point has had the full test after all."""
        self._keep(Candidate(point, report, self.best.steps))

    @property
    def is_solved(self) -> bool:
        return bool(self.kept) and self.best.uncertainty is not None

    def accept(self, point: Point, report: Report, uncertainty: float | None = 0.0) -> None:
        """Make this the answer. Only with an `uncertainty` is it a solution."""
        self._write(report)
        self._keep(Candidate(point, report, self.steps, uncertainty))

    def _write(self, report: Report) -> None:
        if self.history and self.history[-1]["step"] != self.steps:
            self.flush()
        elif self.history:
            self.history.pop()
        self.history.append({"step": self.steps, **report._asdict()})

    def _keep(self, kept: Candidate) -> None:
        self.number += 1
        self.kept.pop(self.number - _KEPT, None)
        self.kept[self.number] = kept

    def flush(self) -> None:
        """Show the latest line, which no refinement will change any more."""
        if self._watch and self.history:
            self._watch(self.history[-1].copy())
