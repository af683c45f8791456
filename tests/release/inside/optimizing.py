"""Use what the page on optimization of release N describes, and print the solutions by case.

Every problem has one x and one set of multipliers. The solutions also go to solutions.pickle.
Given such a pickle, or a file of what an earlier run printed, each case of `problems` starts from
the solutions in it.
"""

import asyncio
import json
import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import sparse

from dcg_net import Agent, DcgError, apps
from dcg_net.apps import NLP, QP, Solution, launch_qp, solve_nlp, solve_qp

NAMES = "north", "south"


def near(goal, **arguments):
    goal = np.array(goal, float)
    return NLP(
        x0=goal,
        cost=lambda x: (x - goal) @ (x - goal),
        gradient=lambda x: 2 * (x - goal),
        constraints=lambda x: [x @ x - 1],
        jacobian=lambda x: [2 * x],
        **arguments,
    )


def problems(number):
    """By case: north's part and south's."""
    own = QP(B=np.diag([1.0, 2, 3]), c=[1, -2, 0], G=[[1, 1, 1]], e=[2], A=[[1, 0, 0]], b=[3])
    other = QP(B=sparse.eye_array(2), A=sparse.csr_array([[1.0, 2.0]]))
    yield "equalities", (own, other)
    yield "other vectors", (own.with_vectors(c=[0, 1, 1], e=[1], b=[-2]), other)
    yield "a penalty", (own, QP(B=[[1.0]], A=[[1.0]], D=[[-0.5]]))
    rows = QP(B=np.eye(2), A=[[1, 0], [1, 1]], b=[1, 5], indices=[1, 0])
    yield "numbered rows", (rows, QP(B=[[2.0]], A=[[1.0]], indices=[1]))
    exact = {"hessian": lambda x, kappa: 2 * (1 + kappa[0]) * np.eye(2)}
    yield "callbacks", (near([-2, 1], A=[[0, 1]], **exact), near([1, 2], A=[[0, -1]], b=[0.1]))
    if number < 2:
        return

    limits = {"lb": [-1e19, 0.5, -9, -9], "ub": [1, np.inf, 9, 9], "lower": [1], "upper": 2}
    limited = QP(B=np.eye(4), c=[-5, 1, -3, -4], F=[[0, 0, 1, 1]], A=[[0, 0, 1, 0]], **limits)
    yield "limits", (limited, other)
    moved = limited.with_vectors(lb=-2, ub=[4, 9, 9, 9], lower=[8], upper=[10])
    yield "other limits", (moved, other)
    supply = {"B": np.eye(2), "A": np.eye(2), "at_most": [True, True]}
    yield "at most", (QP(c=[-3, -1], b=[2, 9], **supply), QP(c=[-2, -1], **supply))
    cheap = QP(c=[1.0], lb=0, ub=2, A=[[1.0]], b=[3])
    yield "linear", (cheap, QP(c=[4.0], lb=0, A=[[1.0]]))
    one = QP(B=np.eye(3), c=[-1, -2, -3], ub=[9, 9, 1], shared={"pair": range(1, 3), "first": 0})
    two = QP(B=2 * np.eye(3), c=[1, -4, 0], ub=5, shared={"pair": [0, 1], "first": 2})
    yield "shared", (one, two)
    disc = {"upper": 0, "shared": {"height": 1}}
    yield "limited callbacks", (near([-2, 1], lb=[-0.5, -9], **disc), near([1, 2], ub=9, **disc))
    row = {"lower": -1, "upper": 0, "A": [[1, 0]], "indices": [0], "at_most": True}
    yield "callbacks at most", (near([2, 1], b=[0.5], **row), near([1, 2], **row))

    import casadi

    x, p = casadi.SX.sym("x", 2), casadi.SX.sym("p", 2)
    model = {"x": x, "p": p, "f": casadi.sumsqr(x - p), "g": casadi.sumsqr(x)}
    limits = {"lbx": [-0.5, -9], "ubx": 9, "lbg": -1, "ubg": 1}
    nlp = NLP.from_casadi(model, x0=[0, 0.5], p=[-2, 1], shared={"height": 1}, **limits)
    yield "casadi", (nlp, nlp.with_parameters([1, 2]))


def fields(solution, number):
    names = ["x", "kappa", "lam", "indices", "cost", "steps", "iterations"]
    names += ["converged", "status", "message"]
    names += ["z", "z_box", "residuals", "history"] if number >= 2 else []
    values = {name: getattr(solution, name) for name in names}
    arrays = [name for name, value in values.items() if isinstance(value, np.ndarray)]
    return values | {name: values[name].tolist() for name in arrays} | {"arrays": arrays}


def restored(stored):
    given = {name: value for name, value in stored.items() if name not in ("arrays", "converged")}
    arrays = {name: np.array(given[name], float) for name in stored["arrays"]}
    return Solution(**given | arrays | {"indices": np.array(given["indices"], int)})


def load(file):
    if file.suffix == ".pickle":
        return pickle.loads(file.read_bytes())
    printed = json.loads(file.read_text())["solutions"]
    return {case: list(map(restored, solutions)) for case, solutions in printed.items()}


async def together(agents, parts, starts=(None, None), **options):
    solve = solve_qp if isinstance(parts[0], QP) else solve_nlp
    calls = zip(agents, parts, starts, strict=True)
    return await asyncio.gather(
        *(solve(agent, part, start=start, **options) for agent, part, start in calls),
        return_exceptions=True,
    )


async def endings(agents, number):
    """Of the calls that find no optimum."""

    def broken(x):
        raise ZeroDivisionError

    free, fixed = QP(B=[[1.0]], A=[[1.0]]), QP(B=[[1.0]], G=[[1.0]], e=[1], A=[[1.0]])
    valley = NLP(
        x0=[-1.2, 1],
        cost=lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,
        gradient=lambda x: [
            400 * x[0] * (x[0] ** 2 - x[1]) + 2 * (x[0] - 1),
            200 * (x[1] - x[0] ** 2),
        ],
        A=[[1, 0]],
        b=[1],
    )
    falling = QP(B=np.diag([1.0, 0]), c=[0, 1], A=[[1, 0]])
    concave = QP(B=-np.eye(2), A=[[1, 0]])
    cases = {
        "infeasible": ((fixed, fixed), {}),
        "unbounded": ((falling, free), {}),
        "not convex": ((concave, concave), {}),
        "out of steps": ((valley, valley), {"max_steps": 1}),
    }
    if number >= 2:
        failing = NLP(x0=[0.0], cost=broken, gradient=broken, A=[[1.0]])
        # In the first release, south would wait for a north that has refused its part.
        cases["one is not convex"] = (concave, free), {}
        cases["crossed limits"] = (QP(B=[[1.0]], A=[[1.0]], lb=1, ub=0), free), {}
        cases["a callback raises"] = (failing, valley), {}

    def word(case, ending):
        if isinstance(ending, DcgError):
            at_fault = NAMES if case == "not convex" else ["north"]
            return [type(ending).__name__, any(name in str(ending) for name in at_fault)]
        if isinstance(ending, Exception):
            return [type(ending).__name__]
        said = [word for word in ("infeasible", "unbounded") if word in ending.message]
        return [ending.status, ending.converged, *(said if number >= 2 else [])]

    return {
        case: [word(case, ending) for ending in await together(agents, parts, **options)]
        for case, (parts, options) in cases.items()
    }


async def with_agents(number, stored):
    cases, solved, lines = dict(problems(number)), {}, []
    async with Agent("north", 2) as north, Agent("south", 2, join=[north.address]) as south:
        agents = north, south
        for case, parts in cases.items():
            starts = stored[case] if stored else (None, None)
            solved[case] = await together(agents, parts, starts)
        ended = await endings(agents, number)

        qp = {"starts": solved["equalities"], "rtol": 1e-9, "atol": 1e-12, "method": "cg-classic"}
        nlp = {"starts": solved["callbacks"], "tolerance": 1e-9, "regularization": 1e-5}
        if number >= 2:
            loop = {"step": 7, "deadline": 1000, "relay": 10, "progress": lines.append}
            qp, nlp = qp | loop | {"max_steps": 100}, nlp | loop
        solved["a QP's options"] = await together(agents, cases["other vectors"], **qp)
        solved["an NLP's options"] = await together(agents, cases["callbacks"], **nlp)
    return solved, ended, lines


def main(number, stored):
    solved, ended, lines = asyncio.run(with_agents(number, stored))
    parts = dict(zip(NAMES, dict(problems(number))["equalities"], strict=True))
    solved["launched"] = [*launch_qp(parts, rtol=1e-9, peer_timeout=60, patience=300).values()]
    seen = {"solutions": {}, "endings": ended, "progress": lines[:1]}
    for case, solutions in solved.items():
        for solution in solutions:
            if isinstance(solution, Exception):
                raise solution
        seen["solutions"][case] = [fields(solution, number) for solution in solutions]
    Path("solutions.pickle").write_bytes(pickle.dumps(solved))
    if number >= 2:
        with np.load("program.npz") as program:
            parts = apps.split_qp(*(program[key] for key in "PqAlu"), 2)
            x = np.full(program["q"].size, np.nan)
        for name, solution in launch_qp(parts, max_steps=100).items():
            x[parts[name].variables] = solution.x
        seen["split"] = x.tolist()
    return seen


if __name__ == "__main__":
    earlier = load(Path(sys.argv[2])) if sys.argv[2:] else None
    print(json.dumps(main(int(sys.argv[1]), earlier)))
