"""The Hock-Schittkowski problems on one agent and on two, beside IPOPT.

    python -m tests.optimize.hock_schittkowski [--all] [NAMES]

prints the problems that are not solved or take over twice IPOPT's steps, and a summary. NAMES may
be any small CUTEst problems. The verdicts use nothing of an answer but its x and its status.
"""

import argparse
import time
from functools import cache
from statistics import geometric_mean
from typing import NamedTuple

import casadi
import numpy as np
from scipy.optimize import nnls

from dcg_net.apps import NLP
from tests.optimize.cutest import folder, load
from tests.optimize.memory import optimize

SOLVED, NOT_SOLVED = "solved", "not solved"
WRONGLY_CONVERGED, WRONGLY_INFEASIBLE = "wrongly converged", "wrongly infeasible"
TOLERANCE = 1e-6


class Outcome(NamedTuple):
    verdict: str
    status: str
    steps: int
    cost: float
    seconds: float
    detail: str = ""

    @property
    def solved(self):
        return self.verdict == SOLVED

    @property
    def wrong(self):
        return self.verdict in (WRONGLY_CONVERGED, WRONGLY_INFEASIBLE)


def names():
    """The 114 of the book's 119 problems that the package has."""
    return [f"HS{k}" for k in range(1, 120) if (folder() / f"HS{k}.py").exists()]


def _limits(problem):
    rows = ("constraints", "jacobian", "lower", "upper") if problem.m else ()
    return {key: getattr(problem, key) for key in ("lb", "ub", *rows)}


def one_agent(name):
    problem = load(name)
    cost = {"cost": problem.cost, "gradient": problem.gradient, "hessian": problem.hessian}
    return {"all": NLP(x0=problem.x0, **cost, **_limits(problem))}


def two_agents(name):
    """One has the cost, and the other the constraints. They share every variable.

    Both have the bounds, since many of the costs are defined only within them.
    """
    problem = load(name)
    common = {"x0": problem.x0, "shared": {"x": np.arange(problem.n)}}
    return {
        "cost": NLP(
            cost=problem.cost,
            gradient=problem.gradient,
            hessian=lambda x, kappa: problem.cost_hessian(x),
            lb=problem.lb,
            ub=problem.ub,
            **common,
        ),
        "limits": NLP(
            cost=lambda x: 0.0,
            gradient=np.zeros_like,
            hessian=problem.constraint_hessian,
            **_limits(problem),
            **common,
        ),
    }


FORMS = {"one agent": one_agent, "two agents": two_agents}


class _Callback(casadi.Callback):
    """A Python function of vectors, as a CasADi function with dense results."""

    def __init__(self, function, sizes, results):
        super().__init__()
        self.function, self.sizes, self.results = function, sizes, results
        self.construct("callback", {})

    def get_n_in(self):
        return len(self.sizes)

    def get_n_out(self):
        return len(self.results)

    def get_sparsity_in(self, k):
        return casadi.Sparsity.dense(self.sizes[k])

    def get_sparsity_out(self, k):
        return self.results[k]

    def eval(self, arguments):
        values = self.function(*(argument.full().ravel() for argument in arguments))
        return [
            casadi.project(casadi.DM(np.reshape(value, pattern.shape)), pattern)
            for value, pattern in zip(values, self.results, strict=True)
        ]


@cache
def _ipopt(name):
    """IPOPT's x, status, steps and seconds, with default options and the exact Hessian."""
    problem, dense = load(name), casadi.Sparsity.dense
    n, m = problem.n, problem.m

    def hessian(x, p, weight, kappa):
        return [weight[0] * problem.cost_hessian(x) + problem.constraint_hessian(x, kappa)]

    cost = _Callback(lambda x: [problem.cost(x)], [n], [dense(1)])
    rows = _Callback(lambda x: [problem.constraints(x)], [n], [dense(m)])
    derivatives = {
        "grad_f": _Callback(
            lambda x, p: [problem.cost(x), problem.gradient(x)], [n, 0], [dense(1), dense(n)]
        ),
        "jac_g": _Callback(
            lambda x, p: [problem.constraints(x), problem.jacobian(x)],
            [n, 0],
            [dense(m), dense(m, n)],
        ),
        "hess_lag": _Callback(hessian, [n, 0, 1, m], [casadi.Sparsity.upper(n)]),
    }
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    quiet |= {"show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
    quiet["ipopt.max_iter"] = 500  # on HS87, whose cost jumps, it would take all its 3,000
    x = casadi.MX.sym("x", n)
    model = {"x": x, "f": cost(x), "g": rows(x)}
    solver = casadi.nlpsol("central", "ipopt", model, derivatives | quiet)
    began = time.perf_counter()
    limits = {"lbx": problem.lb, "ubx": problem.ub, "lbg": problem.lower, "ubg": problem.upper}
    x = solver(x0=problem.x0, **limits)["x"].full().ravel()
    stats = solver.stats()
    status = "converged" if stats["success"] else stats["return_status"]
    return x, status, stats["iter_count"], time.perf_counter() - began


def _rows_and_bounds(problem, x):
    """Values, gradients and limits of the constraints, with the bounds as further rows."""
    values = np.r_[problem.constraints(x), x]
    jacobian = np.vstack([problem.jacobian(x), np.eye(problem.n)])
    return values, jacobian, np.r_[problem.lower, problem.lb], np.r_[problem.upper, problem.ub]


def violation(problem, x):
    """The worst row's, relative to the size of its linearization's terms, or to 1."""
    values, jacobian, lower, upper = _rows_and_bounds(problem, x)
    excess = np.maximum(lower - values, values - upper) / np.maximum(1, abs(jacobian) @ abs(x))
    return float(excess.max(initial=0))


def kkt_error(problem, x):
    """The error in stationarity and complementarity, with the multipliers that make it least.

    Each entry is the first-order change of the cost, relative to the cost or to 1: when a variable
    changes by its own size or by 1, or when a limit with a multiplier is moved to x.
    """
    values, jacobian, lower, upper = _rows_and_bounds(problem, x)
    room = np.r_[values - lower, upper - values]
    limited, sizes = np.isfinite(room), np.maximum(1, abs(x))
    normals = np.vstack([-jacobian, jacobian])[limited] * sizes
    matrix = np.vstack([normals.T, np.diag(np.maximum(room[limited], 0))])
    residual = np.r_[problem.gradient(x) * sizes, np.zeros(limited.sum())]
    if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
        return np.inf
    if limited.any():
        matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
        residual = residual + matrix @ nnls(matrix, -residual, maxiter=100 * len(matrix))[0]
    return float(abs(residual).max() / max(1, abs(problem.cost(x))))


def judge(name, x, status):
    """The verdict on an answer, and the figures behind it. `status` may also be "infeasible".

    A `converged` x is right if it is feasible, and either a KKT point or no dearer than IPOPT's.
    "Infeasible" is wrong if IPOPT ends at a feasible point, as it does on all of this set.
    """
    problem, theirs = load(name), _ipopt(name)
    feasible = violation(problem, theirs[0]) <= TOLERANCE
    best = problem.cost(theirs[0]) if feasible and theirs[1] == "converged" else np.nan
    primal, dual = violation(problem, x), kkt_error(problem, x)
    cheap = problem.cost(x) <= best + TOLERANCE * max(1, abs(best))
    if status == "converged":
        right = primal <= TOLERANCE and (dual <= TOLERANCE or cheap)
        verdict = SOLVED if right else WRONGLY_CONVERGED
    else:
        verdict = WRONGLY_INFEASIBLE if status == "infeasible" and feasible else NOT_SOLVED
    return verdict, f"violation {primal:.0e}, KKT error {dual:.0e}"


def ipopt(name):
    x, status, steps, seconds = _ipopt(name)
    verdict, detail = judge(name, x, status)
    return Outcome(verdict, status, steps, load(name).cost(x), seconds, detail)


def solve(name, form, **options):
    """Our outcome in one of the `FORMS`. An exception counts as not solved."""
    parts, began = FORMS[form](name), time.perf_counter()
    try:
        solution, *others = optimize(parts, **options).values()
    except Exception as error:
        return Outcome(NOT_SOLVED, "raised", 0, np.nan, time.perf_counter() - began, repr(error))
    seconds = time.perf_counter() - began
    status = "infeasible" if solution.status == "inconsistent" else solution.status
    verdict, detail = judge(name, solution.x, status)
    if solution.converged and any(not np.array_equal(o.x, solution.x) for o in others):
        verdict, detail = WRONGLY_CONVERGED, "the copies of x differ"
    return Outcome(verdict, status, solution.steps, load(name).cost(solution.x), seconds, detail)


class Summary(NamedTuple):
    solved: int
    wrong: int
    total_ratio: float
    """Our steps ÷ IPOPT's, in total over the problems that both solve."""
    mean_ratio: float
    """The geometric mean of the same."""


def summarize(outcomes):
    """From the outcomes by problem."""
    pairs = [(ours, ipopt(name)) for name, ours in outcomes.items()]
    steps = np.array([[max(o.steps, 1) for o in p] for p in pairs if p[0].solved and p[1].solved])
    return Summary(
        sum(outcome.solved for outcome in outcomes.values()),
        sum(outcome.wrong for outcome in outcomes.values()),
        float(steps[:, 0].sum() / steps[:, 1].sum()) if steps.size else np.nan,
        geometric_mean(steps[:, 0] / steps[:, 1]) if steps.size else np.nan,
    )


def is_notable(name, outcome):
    return not outcome.solved or outcome.steps > 2 * ipopt(name).steps


def describe(name, form, ours):
    theirs = ipopt(name)
    remark = "" if theirs.solved else f" ({theirs.status})"
    return (
        f"{name:8} {form:10} {ours.verdict:10} {ours.status:14} "
        f"steps {ours.steps:3} / {theirs.steps:<3} "
        f"cost {ours.cost:.8g} / {theirs.cost:.8g}{remark}; {ours.detail}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="CUTEst problems; by default the whole set")
    parser.add_argument("--all", action="store_true", help="print a line for every problem")
    arguments = parser.parse_args()
    chosen, outcomes = arguments.names or names(), {form: {} for form in FORMS}
    print("Steps and costs are ours / IPOPT's.")
    for name in chosen:
        for form in FORMS:
            outcome = outcomes[form][name] = solve(name, form)
            if arguments.all or is_notable(name, outcome):
                print(describe(name, form, outcome), flush=True)
    print(f"IPOPT: {sum(ipopt(name).solved for name in chosen)} of {len(chosen)} solved")
    for form, results in outcomes.items():
        solved, wrong, total, mean = summarize(results)
        print(
            f"{form}: {solved} of {len(chosen)} solved, {wrong} wrong; steps ÷ IPOPT's: "
            f"{total:.2f} in total, {mean:.2f} as a geometric mean; "
            f"{sum(outcome.seconds for outcome in results.values()):.0f} s"
        )


if __name__ == "__main__":
    main()
