"""Carts in a row, joined by springs, each balance a pendulum by model predictive control.

    python examples/pendulums.py [--carts 5] [--converged]

Each cart has its own controller in its own process. It publishes its planned position, and reads
its neighbors'. Midway, the middle rod gets a push. It needs dcg-net[casadi,plot].
"""

import argparse

import casadi
import numpy as np

from dcg_net import launch
from dcg_net.apps import MPC

DT, HORIZON, SAMPLES, MAX_FORCE = 0.05, 20, 40, 15.0
CART, BOB, ROD, SPRING, GRAVITY = 1.0, 0.25, 0.5, 2.0, 9.81
Q, R = np.array([10, 1, 50, 1]), 0.05


def neighbors(i, carts):
    return [j for j in (i - 1, i + 1) if 0 <= j < carts]


def rate(x, force, others):
    """x is the position, the velocity, the rod's angle from upright, and the angle's rate."""
    position, velocity, angle, turning = (x[k] for k in range(4))
    sin, cos = casadi.sin(angle), casadi.cos(angle)
    force = force + SPRING * sum(other - position for other in others)
    acceleration = (force + BOB * sin * (ROD * turning**2 - GRAVITY * cos)) / (CART + BOB * sin**2)
    swing = (GRAVITY * sin - acceleration * cos) / ROD
    return casadi.vertcat(velocity, acceleration, turning, swing)


def controller(i, carts, real_time):
    x, u = casadi.SX.sym("x", 4), casadi.SX.sym("u")
    reads = {f"cart {j}": casadi.SX.sym(f"cart{j}") for j in neighbors(i, carts)}
    return MPC(
        x=x,
        u=u,
        ode=rate(x, u, reads.values()),
        dt=DT,
        horizon=HORIZON,
        cost=casadi.dot(Q, x**2) + R * u**2,
        final_cost=10 * casadi.dot(Q, x**2),
        lbu=-MAX_FORCE,
        ubu=MAX_FORCE,
        publishes={f"cart {i}": x[0]},
        reads=reads,
        real_time=real_time,
    )


def first_state(i):
    return np.array([0.3 * (-1) ** i, 0, 0.25 + 0.05 * i, 0])


def push(i, carts, sample):
    return np.array([0, 0, 0, 2.0 * (sample == 25 and i == carts // 2)])


def move(state, force, others):
    """The plant, for one sample."""
    k1 = rate(state, force, others)
    k2 = rate(state + DT / 2 * k1, force, others)
    k3 = rate(state + DT / 2 * k2, force, others)
    k4 = rate(state + DT * k3, force, others)
    return state + DT / 6 * (k1 + 2 * k2 + 2 * k3 + k4).full().ravel()


async def cart(agent, i, carts, real_time):
    """Runs in each daemon: measure, plan, apply the first input, and repeat."""
    mpc, state, log = controller(i, carts, real_time), first_state(i), []
    for sample in range(SAMPLES):
        state = state + push(i, carts, sample)
        plan = await mpc.control(agent, state, step=sample)
        log.append([*state, *plan.u])
        # The simulated springs need to know where the other carts are.
        positions = await agent.sum(state[0] * np.eye(carts)[i], step=sample)
        state = move(state, plan.u[0], positions[neighbors(i, carts)])
    return np.array(log)


def closed_loop_cost(logs):
    return float((logs**2 @ [*Q, R]).sum())


def draw(logs, path):
    from matplotlib.figure import Figure

    figure = Figure((7, 5.5), layout="constrained")
    axes, time = figure.subplots(3, sharex=True), DT * np.arange(logs.shape[1])
    for k, (label, column) in enumerate({"angle, rad": 2, "position, m": 0, "force, N": 4}.items()):
        axes[k].plot(time, logs[:, :, column].T, drawstyle="steps-post" if k == 2 else "default")
        axes[k].set_ylabel(label)
    axes[0].legend([f"cart {i}" for i in range(len(logs))], ncols=5, loc="upper right")
    axes[0].set_title("Each cart plans in its own process. At 1.25 s the middle rod is pushed.")
    axes[2].hlines([-MAX_FORCE, MAX_FORCE], 0, time[-1], "black", "dashed", linewidth=1)
    axes[2].set_xlabel("time, s")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--carts", type=int, default=5)
    parser.add_argument("--converged", action="store_true", help="solve each sample in full")
    parser.add_argument("--plot", default="pendulums.png")
    arguments = parser.parse_args()

    common = {"carts": arguments.carts, "real_time": not arguments.converged}
    carts = {f"cart{i}": {"i": i, **common} for i in range(arguments.carts)}
    logs = np.array([*launch(cart, carts).values()])
    print(f"The closed-loop cost is {closed_loop_cost(logs):.4f}.")
    print(f"At the end, no rod leans by more than {abs(logs[:, -1, 2]).max():.4f} rad.")
    draw(logs, arguments.plot)
    print(f"The motion is in {arguments.plot}.")


if __name__ == "__main__":
    main()
