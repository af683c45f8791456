"""Robots swap places across a circle by model predictive control, and keep their distance.

    python examples/robots.py [--robots 4] [--converged]

Each is a unicycle with its own controller in its own process. It publishes its planned path, and
keeps clear of the paths of the robots before it. The distance is a soft limit, so that noise cannot
make a sample infeasible. It needs dcg-net[casadi,plot].
"""

import argparse
import itertools

import casadi
import numpy as np

from dcg_net import launch
from dcg_net.apps import MPC

DT, HORIZON, SAMPLES = 0.2, 12, 40
RADIUS, DISTANCE, LIMITS, EFFORT, PRICE, NOISE = 2.0, 0.6, np.array([1.0, 1.5]), 0.5, 1e3, 0.01


def rate(x, u):
    """x is the position and the heading, and u the speed and the rate of turn."""
    return casadi.vertcat(u[0] * casadi.cos(x[2]), u[0] * casadi.sin(x[2]), u[1])


def controller(i, real_time):
    x, u, goal = casadi.SX.sym("x", 3), casadi.SX.sym("u", 2), casadi.SX.sym("goal", 2)
    others = {f"robot {j}": casadi.SX.sym(f"robot{j}", 2) for j in range(i)}
    return MPC(
        x=x,
        u=u,
        p=goal,
        ode=rate(x, u),
        dt=DT,
        horizon=HORIZON,
        cost=casadi.sumsqr(x[:2] - goal) + EFFORT * casadi.sumsqr(u),
        final_cost=casadi.sumsqr(x[:2] - goal),
        lbu=-LIMITS,
        ubu=LIMITS,
        g=[casadi.sumsqr(x[:2] - other) for other in others.values()],
        lbg=[DISTANCE**2] * i,
        soft=PRICE,
        publishes={f"robot {i}": x[:2]},
        reads=others,
        real_time=real_time,
    )


def first_state(i, robots):
    """Near the circle and slightly uneven, heading for its middle."""
    angle, radius = 2 * np.pi * i / robots + 0.1 * (i % 3), RADIUS + 0.1 * (i % 2)
    return np.array([radius * np.cos(angle), radius * np.sin(angle), angle + np.pi])


def move(state, u, random):
    """The plant, for one sample."""
    k1 = rate(state, u)
    k2 = rate(state + DT / 2 * k1, u)
    k3 = rate(state + DT / 2 * k2, u)
    k4 = rate(state + DT * k3, u)
    return state + DT / 6 * (k1 + 2 * k2 + 2 * k3 + k4).full().ravel() + random.normal(0, NOISE, 3)


async def robot(agent, i, robots, real_time):
    """Runs in each daemon: measure, plan, apply the first input, and repeat."""
    mpc, state, random = controller(i, real_time), first_state(i, robots), np.random.default_rng(i)
    goal, log = -state[:2], []
    for sample in range(SAMPLES):
        plan = await mpc.control(agent, state, p=goal, step=sample, relay="all")
        log.append([*state, *plan.u])
        state = move(state, plan.u, random)
    return np.array(log)


def closed_loop_cost(logs):
    misses = logs[:, :, :2] + logs[:, :1, :2]
    return float((misses**2).sum() + EFFORT * (logs[:, :, 3:] ** 2).sum())


def nearest(logs):
    pairs = itertools.combinations(logs[:, :, :2], 2)
    return min(np.linalg.norm(one - other, axis=1).min() for one, other in pairs)


def draw(logs, file):
    from matplotlib.figure import Figure
    from matplotlib.patches import Circle

    figure = Figure((5, 5), layout="constrained")
    axes, paths = figure.subplots(), logs[:, :, :2]
    meeting = paths.std(axis=0).sum(axis=1).argmin()
    for path in paths:
        (line,) = axes.plot(*path.T, ".-")
        axes.plot(*path[0], "s", color=line.get_color())
        axes.add_patch(Circle(path[meeting], DISTANCE / 2, color=line.get_color(), alpha=0.25))
    axes.set(aspect="equal", title="Each starts at its square, and is drawn where they meet")
    figure.savefig(file)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--robots", type=int, default=4)
    parser.add_argument("--converged", action="store_true", help="solve each sample in full")
    parser.add_argument("--plot", default="robots.png")
    arguments = parser.parse_args()

    common = {"robots": arguments.robots, "real_time": not arguments.converged}
    robots = {f"robot{i}": {"i": i, **common} for i in range(arguments.robots)}
    logs = np.array([*launch(robot, robots).values()])
    print(f"The closed-loop cost is {closed_loop_cost(logs):.4f}.")
    print(f"No two come nearer than {nearest(logs):.4f}.")
    draw(logs, arguments.plot)
    print(f"The paths are in {arguments.plot}.")


if __name__ == "__main__":
    main()
