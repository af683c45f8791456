"""The interior point's loop for an NLP, after Wächter and Biegler (2006).

μ falls whenever its barrier problem is nearly solved. Where the model has no minimum, one multiple
of the identity for the whole swarm is added to the Hessians. The line search safeguards each step.
"""

from collections.abc import Awaitable
from functools import partial

import numpy as np

from dcg_net.optimize.communicator import Ended
from dcg_net.optimize.formulation.model import Run
from dcg_net.optimize.formulation.problem import Point, Problem
from dcg_net.optimize.formulation.standard_form import StandardForm
from dcg_net.optimize.kkt.newton import Iterate, Newton, Residuals, Sides
from dcg_net.optimize.kkt.partitioned import PartitionedKKT
from dcg_net.optimize.nlp.callbacks import Callbacks, inside
from dcg_net.optimize.nlp.evaluation import Evaluation, is_vague, judge, survey
from dcg_net.optimize.nlp.line_search import LineSearch, Trial
from dcg_net.optimize.nlp.model import STEEPEST, ScaledNLP, Sizes, distance_to_go
from dcg_net.optimize.nlp.restoration import STUCK, restore
from dcg_net.optimize.termination.optimality import Report
from dcg_net.values.arrays import ROUNDING, Vector, as_dense

REGULARIZATION = 1e-9
"""ρ and δ."""

_MARGINS, _FIRST_MU = (1e-2, 1e-4), (0.1, 1e-4)
"""For a cold start and a warm one: how far it is moved inside its limits, and μ."""

_UNBOUNDED = "The problem seems unbounded: x runs off as its cost falls. Add the limit it lacks."


async def optimize_nlp(
    run: Run, problem: Problem, callbacks: Callbacks, start: Point, warm: bool, least_shift: float
) -> None:
    """Returns if the record's best point meets the verdict, and else raises `Ended`."""
    comm, form = run.comm, StandardForm(problem.ties, problem.lower.size)
    problem.require_room(*await comm.max(problem.has_no_room))

    def look(point: Point) -> Awaitable[Evaluation]:
        step = partial(survey, callbacks, problem, point.x, run.tolerance.rtol)
        return comm.net.offload(step, "operator")

    def off_bounds(unit: float) -> Point:
        return start._replace(x=inside(start.x, problem.lb, problem.ub, _MARGINS[warm], unit))

    if warm:
        report, _ = await judge(run, problem, start, at := await look(start))
        if run.is_met(report) and not await is_vague(run, at, report):
            return
    sizes = await Sizes.agree(comm, problem, callbacks.unit, start.x)
    if sizes.x < 1:  # a start near zero may also be just far from the answer
        distance = distance_to_go(problem, await look(off_bounds(sizes.x)))
        sizes = await Sizes.agree(comm, problem, max(sizes.x, distance), start.x)
    at, watch = await look(point := off_bounds(sizes.x)), _Watch()
    (slope,) = await comm.max(at.steepness.max())
    while True:
        model = ScaledNLP(run, problem, form, sizes, callbacks, at, slope)
        search = LineSearch(model, sides := Sides(model), _FIRST_MU[warm])
        here = await search.begin(await _first_iterate(model, sides, point, at, warm), at)
        if not (anew := await _Barrier(search, watch, least_shift).run(here, at)):
            return
        (point, at, slope), warm = anew, True
        sizes = await Sizes.agree(comm, problem, sizes.x, point.x)


async def _first_iterate(
    model: ScaledNLP, sides: Sides, point: Point, at: Evaluation, warm: bool
) -> Iterate:
    """Its x is the point's, which lies strictly inside the bounds."""
    form, (u, w), margin = model.form, await model.nodes(point), _MARGINS[warm]
    added = slice(form.x.stop, form.variables)
    u[added] = inside(u, model.lower, model.upper, margin)[added]
    width = (model.upper - model.lower)[sides.at]
    room = margin * np.minimum(np.maximum(abs(sides.limit), 1), width)
    s = np.maximum(
        sides.distances(u, model.rows(u, at.values)), np.where(sides.on_row, room, 1e-300)
    )
    # A variable's two multipliers must not cancel, or a maximum between its bounds would pass.
    z = np.maximum(sides.sign * w[sides.at], _FIRST_MU[warm] / s) if warm else 1 + sides.sign / 100
    return sides.iterate(u, s, z)


class _Watch:
    """Looks at each point for signs that the method gets nowhere."""

    def __init__(self) -> None:
        self._extents: list[float] = []
        self._thetas: list[float] = []
        self._marks, self.idle = np.full(2, np.inf), 0
        """The verdict's error and the barrier problem's, when each was last halved."""

    def check(self, report: Report, error: float, extent: float) -> None:
        extents = self._extents
        extents.append(extent)
        is_far = len(extents) > 5 and extents[-5] > 1e9 * max(extents[0], 1)
        if is_far and (np.diff(extents[-5:]) > 0).all() and report.primal < 1e-6:
            raise Ended("stagnated", _UNBOUNDED)
        halved = (errors := np.array([report.error, error])) < self._marks / 2
        self._marks[halved] = errors[halved]
        self.idle = (self.idle + 1) * (error < 1e-7 and not halved.any())
        if self.idle > 12:
            raise Ended("stagnated", STUCK)

    def violation_stays(self, theta: float, small: float) -> bool:
        self._thetas = thetas = [*self._thetas[-9:], theta]
        stays = len(thetas) == 10 and small < max(thetas) < 1.01 * min(thetas)
        self._thetas = [] if stays else thetas
        return stays


class _Barrier:
    def __init__(self, search: LineSearch, watch: _Watch, least_shift: float) -> None:
        self._search, self._watch, self._comm = search, watch, search.model.run.comm
        self._least_shift, self._shift, self._ease = least_shift, 0.0, 1.0

    async def run(self, here: Trial, at: Evaluation) -> tuple[Point, Evaluation, float] | None:
        """Returns if the verdict is met, or else with a point at which to scale anew."""
        search, watch, before, moved = self._search, self._watch, np.inf, np.inf
        run, sides = search.model.run, search.sides
        while True:
            model, it = search.model, here.it
            w, total = await sides.multipliers(it, kkt_residual := model.kkt_residual(it.u, at))
            point = await model.point(it.u, w)
            report, slope = await judge(run, model.problem, point, at)
            if before < np.inf or run.is_met(report):
                if not await self._can_gain(at, report, before, moved):
                    return None
                before = report.dual
            elif (await self._comm.max(model.is_badly_scaled(point.x, at, slope)))[0]:
                return point, at, slope
            error, extent = await self._lower_mu(here, total, report)
            watch.check(report, error, extent)
            if watch.idle > 1:  # ρ may be what holds the steps short
                self._ease = max(self._ease / 100, 1e-6)
            run.count_step()
            following = None
            if not watch.violation_stays(here.theta, search.nearly_feasible):
                residuals = Residuals(sides.residuals(it, kkt_residual).nodes, here.residuals.sides)
                newton, step = await self._newton(
                    it, await model.pieces(it.u, at), residuals, error
                )
                following = await search.along(here, at, newton, residuals, step)
            here = following or await restore(search, here, at, report.primal)
            at = await model.survey(here.it.u, here.values)
            moved = model.length(here.it.u - it.u, at)
            if model.is_short(moved):
                at = await model.excuse_noise(here.it.u, at)

    async def _can_gain(self, at: Evaluation, report: Report, before: float, moved: float) -> bool:
        """From another step, although the verdict has been met.

        Rows with large terms meet it early, and one more step makes them exact. `before` is the
        last point's dual residual, or infinite if this is the first point to meet it.
        """
        problem, run = self._search.model.problem, self._search.model.run
        rtol = run.tolerance.rtol
        if before == np.inf:
            violations = problem.misses(at.values.rows)
            if (await self._comm.max(violations.max(initial=0)))[0] > 10 * rtol:
                return True
        return report.dual < 0.9 * before and await is_vague(run, at, report, moved**2 > rtol)

    async def _lower_mu(self, here: Trial, total: Vector, report: Report) -> tuple[float, float]:
        """Returns the error in the barrier problem, and how far x has gone with no bound ahead."""
        search, (u, s, z) = self._search, here.it
        weights, rows, products = search.sides.weights, search.model.form.is_row, s * z
        is_free = np.isinf(np.where(u > 0, search.model.upper, search.model.lower))
        highs = np.concatenate(here.residuals), total[~rows], products, u[is_free & ~rows]
        (multipliers, count), (primal, dual, most, extent, least) = await self._comm.combine(
            (abs(u[rows]).sum() + weights @ z, rows.sum() + weights.sum()),
            (*(abs(v).max(initial=0) for v in highs), -products.min(initial=np.inf)),
        )
        large = max(1, multipliers / max(count, 1) / 100)

        def error(residual: float) -> float:
            return max(residual, (most - search.mu) / large, (search.mu + least) / large)

        # Where the cost is flat, μ alone keeps x moving, and so the slacks of curved rows lag.
        residual, rtol = max(primal, dual / large), search.model.run.tolerance.rtol
        unmet = residual if report.primal > rtol else dual / large * (report.dual > rtol)
        unmet *= unmet > ROUNDING * STEEPEST
        for _ in range(3):
            if (mu := search.mu) > 1e-30 and error(unmet) <= 10 * mu:
                search.aim_at(mu * max(min(0.2, np.sqrt(mu)), 1e-3))
        return error(residual), extent

    async def _newton(
        self, it: Iterate, pieces: PartitionedKKT, residuals: Residuals, error: float
    ) -> tuple[Newton, Iterate]:
        """With the least shift that gives the model a minimum, as far as the swarm can tell."""
        search, products = self._search, np.full(it.s.size, self._search.mu)
        # A variable on which little depends must not be held back by ρ.
        columns = as_dense(abs(pieces.whole).max(axis=1)).ravel()
        rho = REGULARIZATION * np.where(columns > 0, np.minimum(columns, 1), 1) * self._ease
        shift, delta = 0.0, REGULARIZATION
        while shift < 1e30:
            newton = await Newton.at(search.model, search.sides, it, pieces, rho + shift, delta)
            if not (await self._comm.max(not newton.system.has_correct_inertia))[0]:
                step, left = await newton.direction(
                    residuals, products, min(1e-4, error) * error, 3
                )
                if left <= max(error / 100, 1e-9) or (left < error and shift > 1):
                    self._shift = shift or self._shift
                    return newton, step
                if left < np.inf and delta < 1e-7:  # the solve may be poor for rounding alone
                    delta *= 100
                    continue
            self._comm.check_time()
            if shift:
                shift *= 8 if self._shift else 100
            else:
                least = self._least_shift
                shift = max(self._shift / 3, least) if self._shift else 100 * least
        raise Ended("stagnated", STUCK)
