"""The households of households.py, written in CVXPY, in a program with no asyncio.

    python examples/households_cvxpy.py [--households 10] [--days 3]

Each household is a thread here, and would be a program on its own machine. It states its problem
once, and plans one day after another as the loads change. It needs dcg-net[cvxpy,plot].
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import cvxpy as cp
import numpy as np

from dcg_net import Agent
from dcg_net.apps import solve_cvxpy
from dcg_net.apps.households import FEEDER, HOURS, POWER, PRICE, WEAR, households


def model(capacity):
    """Return one household's problem, its load as a parameter, and what it draws in each hour."""
    power, energy, load = cp.Variable(HOURS), cp.Variable(HOURS + 1), cp.Parameter(HOURS)
    constraints = [
        energy[0] == capacity / 2,
        cp.diff(energy) == power,
        energy[-1] >= capacity / 2,
        energy >= 0,
        energy <= capacity,
        power >= -POWER,
        power <= POWER,
    ]
    bill = PRICE @ (load + power) + WEAR * cp.sum_squares(power)
    return cp.Problem(cp.Minimize(bill), constraints), load, load + power


def load_on(day, home):
    return home.load * (1 + 0.05 * day)


def household(agent, home, days):
    """Return each day's solution, and the last day's draw and surcharge."""
    problem, load, draw = model(home.capacity)
    feeder = draw <= FEEDER  # both sides are summed over the households
    solutions = []
    for day in range(days):
        load.value = load_on(day, home)
        call = solve_cvxpy(agent, problem, coupling={"feeder": feeder}, step=day)
        solutions.append(agent.run(call))
    return solutions, draw.value, feeder.dual_value


def central_cost(homes, day):
    """Clarabel's, on the whole problem."""
    problems, loads, draws = zip(*(model(home.capacity) for home in homes), strict=True)
    for load, home in zip(loads, homes, strict=True):
        load.value = load_on(day, home)
    whole, feeder = sum(problems), sum(draws) <= FEEDER * len(homes)
    return cp.Problem(whole.objective, [*whole.constraints, feeder]).solve(cp.CLARABEL)


def plot(loads, draws, surcharge, path):
    from matplotlib.figure import Figure

    figure = Figure((7, 5), layout="constrained")
    (above, below), hours = figure.subplots(2, sharex=True), np.arange(HOURS + 1)
    for k, (load, draw) in enumerate(zip(loads, draws, strict=True)):
        above.stairs(load, hours, baseline=None, color="0.8", label=None if k else "loads")
        above.stairs(draw, hours, baseline=None, color="C0", label=None if k else "with batteries")
    above.axhline(FEEDER, color="black", linestyle="dashed", label="limit of their mean")
    above.set(ylabel="kW at each household")
    above.legend(loc="upper center")
    below.stairs(surcharge, hours, baseline=None, color="C1")
    below.set(xlabel="hour", ylabel="feeder's dual value", xticks=hours[::3])
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--households", type=int, default=10)
    parser.add_argument("--days", type=int, default=3)
    parser.add_argument("--plot", default="households_cvxpy.png")
    arguments = parser.parse_args()

    named, days, agents = households(arguments.households), arguments.days, []
    homes = list(named.values())
    with ThreadPoolExecutor(len(homes)) as pool, ExitStack() as stack:
        for name in named:
            join = [agent.address for agent in agents[:1]]
            agents.append(stack.enter_context(Agent(name, len(homes), join=join)))
        results = pool.map(household, agents, homes, [days] * len(homes))
        solutions, draws, surcharges = zip(*results, strict=True)
    for day, solution in enumerate(solutions[0]):
        print(
            f"Day {day}: {solution.status} in {solution.steps} steps, at a cost of "
            f"{solution.cost:.6f}. A central solver finds {central_cost(homes, day):.6f}."
        )
    plot([load_on(days - 1, home) for home in homes], draws, surcharges[0], arguments.plot)
    print(f"The last day is in {arguments.plot}.")


if __name__ == "__main__":
    main()
