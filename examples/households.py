"""Households plan their batteries for a day, under the limit of the feeder that they all share.

    python examples/households.py [--households 30] [--losses]

Each holds the feeder's 24 rows, one for each hour, which are added up along a tree. The rows'
multipliers are a surcharge on the price that makes every household keep to the limit by itself.
With --losses the battery loses power, and the problem is an NLP. It needs dcg-net[casadi,plot].
"""

import argparse

import casadi
import numpy as np

from dcg_net import launch
from dcg_net.apps import NLP, solve_nlp, solve_qp
from dcg_net.apps.households import FEEDER, HOURS, PRICE, WEAR, Household, households

LOSS = 0.03
"""At 1 kW, in kW. It grows with the square."""


def battery(home, loss):
    """Return x, the cost, and the balance of energy in each hour, which must be zero."""
    power, energy = casadi.SX.sym("power", HOURS), casadi.SX.sym("energy", HOURS)
    before = casadi.vertcat(home.capacity / 2, energy[:-1])
    cost = casadi.dot(PRICE, power) + WEAR * casadi.sumsqr(power)
    return casadi.vertcat(power, energy), cost, energy - before - power + loss * power**2


def with_losses(home):
    (x, cost, balance), (lower, upper) = battery(home, LOSS), home.bounds
    return NLP.from_casadi(
        {"x": x, "f": cost, "g": balance},
        x0=np.repeat([0, home.capacity / 2], HOURS),
        lbx=lower,
        ubx=upper,
        A=np.eye(HOURS, 2 * HOURS),
        b=FEEDER - home.load,
        at_most=True,
    )


async def household(agent, load, capacity, losses):
    """Runs in each daemon."""
    home = Household(load, capacity)
    return await (solve_nlp(agent, with_losses(home)) if losses else solve_qp(agent, home.qp()))


def central_cost(homes, losses):
    """IPOPT's, on the whole problem."""
    xs, costs, balances = zip(*(battery(h, LOSS * losses) for h in homes.values()), strict=True)
    draw = sum(x[:HOURS] + home.load - FEEDER for x, home in zip(xs, homes.values(), strict=True))
    model = {"x": casadi.vertcat(*xs), "f": sum(costs), "g": casadi.vertcat(draw, *balances)}
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
    solver = casadi.nlpsol("central", "ipopt", model, {"ipopt": options, "print_time": False})
    lower, upper = np.hstack([home.bounds for home in homes.values()])
    lbg = np.repeat([-np.inf, 0], [HOURS, HOURS * len(homes)])
    return float(solver(lbx=lower, ubx=upper, lbg=lbg, ubg=0)["f"])


def draw(homes, solutions, path):
    from matplotlib.figure import Figure

    figure = Figure((7, 5), layout="constrained")
    (above, below), hours = figure.subplots(2, sharex=True), np.arange(HOURS + 1)
    load = sum(home.load for home in homes.values())
    charging = sum(solution.x[:HOURS] for solution in solutions.values())
    above.stairs(load, hours, baseline=None, label="load")
    above.stairs(load + charging, hours, baseline=None, linewidth=2, label="with the batteries")
    above.axhline(FEEDER * len(homes), color="black", linestyle="dashed", label="feeder's limit")
    above.set(ylabel="kW", ylim=0)
    surcharge = next(iter(solutions.values())).lam
    below.stairs(PRICE, hours, baseline=None, label="price")
    below.stairs(PRICE + surcharge, hours, baseline=None, label="with the limit's multiplier")
    below.set(xlabel="hour", ylabel="for a kWh", xticks=hours[::3])
    above.legend(loc="upper left")
    below.legend(loc="upper left")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--households", type=int, default=30)
    parser.add_argument("--losses", action="store_true")
    parser.add_argument("--plot", default="households.png")
    arguments = parser.parse_args()

    homes, losses = households(arguments.households), arguments.losses
    solutions = launch(household, {k: h._asdict() | {"losses": losses} for k, h in homes.items()})
    solution = next(iter(solutions.values()))
    print(f"{solution.status} in {solution.steps} steps, at a cost of {solution.cost:.6f}.")
    print(f"A central solver finds {central_cost(homes, losses):.6f}.")
    draw(homes, solutions, arguments.plot)
    print(f"The day is in {arguments.plot}.")


if __name__ == "__main__":
    main()
