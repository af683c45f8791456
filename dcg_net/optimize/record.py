"""What an optimization has to show so far. It outlives faults, so that a deadline has an answer."""

from collections.abc import Callable
from typing import NamedTuple

from dcg_net.optimize.formulation.problem import Point
from dcg_net.optimize.termination.optimality import Report

Line = dict[str, float]

_ROUGH = 1e-3
"""Above this error a later point counts as better, since the worst row says little."""


class Kept(NamedTuple):
    point: Point
    report: Report
    steps: int


class Record:
    """All agents keep the same points. After a fault, some may lack the latest."""

    def __init__(self, watch: Callable[[Line], object] | None = None) -> None:
        self.steps = self.attempt = self.number = 0
        """`number` counts the points that were kept in this `attempt`."""
        self.history: list[Line] = []
        self.kept: dict[int, Kept] = {}
        self._watch = watch

    @property
    def best(self) -> Kept:
        return self.kept[self.number]

    def begin(self, attempt: int) -> None:
        self.attempt, self.steps, self.number, self.kept, self.history = attempt, 0, 0, {}, []

    def go_back(self, number: int) -> None:
        """To a point that all agents have."""
        self.number, (_, report, self.steps) = number, self.kept[number]
        self.history = [line for line in self.history if line["step"] < self.steps]
        self.history.append({"step": self.steps, **report._asdict()})

    def consider(self, point: Point, report: Report, is_guess: bool = False) -> None:
        """A guess counts only by its error, as it may be wild."""
        if self.history and self.history[-1]["step"] != self.steps:
            self.flush()
        elif self.history:
            self.history.pop()
        self.history.append({"step": self.steps, **report._asdict()})
        least = self.best.report.error if self.kept else report.error
        if report.error <= least or (least > _ROUGH and report.error < 1 / _ROUGH and not is_guess):
            self._keep(point, report)

    def settle_for(self, point: Point, report: Report) -> None:
        """With nothing kept, this is the answer, even if its figures are not known."""
        self.consider(point, report)
        if not self.kept:
            self._keep(point, report)

    def _keep(self, point: Point, report: Report) -> None:
        self.number += 1
        self.kept.pop(self.number - 2, None)
        self.kept[self.number] = Kept(point, report, self.steps)

    def flush(self) -> None:
        """Show the latest line, which no refinement will change any more."""
        if self._watch and self.history:
            self._watch(self.history[-1].copy())
