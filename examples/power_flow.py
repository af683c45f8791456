"""The areas of a power grid find its cheapest dispatch, without pooling their data.

    python examples/power_flow.py                     a made-up grid of twelve buses
    python examples/power_flow.py CASE.m --areas 4    a MATPOWER case, .m or .mat

This is AC optimal power flow, from a flat start. It needs dcg-net[casadi,grid,plot]. An area plans
its own generators and buses, and a copy of each bus that is one line away. Areas share those buses'
voltages by name.
"""

import argparse
import sys

import casadi
import numpy as np
from matpower_case import read_tables
from scipy import sparse

from dcg_net import launch, split
from dcg_net.apps import NLP, solve_nlp

# MATPOWER's columns.
BUS, TYPE, PD, QD, GS, BS, VMAX, VMIN = 0, 1, 2, 3, 4, 5, 11, 12
AT, QMAX, QMIN, RUNNING, PMAX, PMIN, PC1, PC2 = 0, 3, 4, 7, 8, 9, 10, 11
FROM, TO, R, X, CHARGING, RATE, TAP, SHIFT, IN_SERVICE, ANGMIN, ANGMAX = (
    0,
    1,
    2,
    3,
    4,
    5,
    *range(8, 13),
)
UNMODELLED = {
    "A": "the user's linear constraints",
    "user_constraints": "the user's nonlinear constraints",
    "N": "the user's costs",
    "H": "the user's costs",
    "Cw": "the user's costs",
    "userfcn": "the user's callbacks",
    "dcline": "DC lines",
    "if": "interface flow limits",
    "reserves": "reserve requirements",
    "softlims": "soft limits",
}


def built_in_grid():
    """Three rings of four buses. Each has a generator, and the first is the cheapest."""
    bus, generator, line = np.zeros((12, 13)), np.zeros((3, 10)), np.zeros((15, 13))
    bus[:, [PD, QD, VMAX, VMIN]], bus[:, BUS], bus[0, TYPE] = (30, 8, 1.05, 0.95), range(12), 3
    generator[:, [QMAX, QMIN, PMAX]], generator[:, AT] = (100, -100, 300), (0, 6, 10)
    rings = [(4 * ring + k, 4 * ring + (k + 1) % 4) for ring in range(3) for k in range(4)]
    line[:, [FROM, TO]] = [*rings, (1, 4), (6, 9), (11, 3)]
    line[:, [R, X, CHARGING, RATE]] = 0.02, 0.08, 0.03, 100
    price = np.array([[0.01, 20, 0], [0.02, 35, 0], [0.03, 30, 0]])
    return {"base": 100.0, "bus": bus, "generator": generator, "price": price, "line": line}


def read_case(path):
    """Only what is in service. A price is the three coefficients of a polynomial in MW."""
    case = read_tables(path, UNMODELLED)
    if "gencost" not in case.attributes:
        raise SystemExit(f"{path}: it has no mpc.gencost. Add the generators' costs.")
    bus, generator, line, cost = (
        np.array(table, float) for table in (case.bus, case.gen, case.branch, case.gencost)
    )
    running = generator[:, RUNNING] > 0
    if len(cost) != len(generator) or (cost[:, 0] != 2).any() or cost[:, 3].max() > 3:
        raise SystemExit(f"{path}: only quadratic costs of active power are modelled here.")
    if cost[:, 3].max() > cost.shape[1] - 4:
        raise SystemExit(f"{path}: mpc.gencost has fewer coefficients than its column NCOST says.")
    if generator.shape[1] > PC2 and (running & (generator[:, PC1] != generator[:, PC2])).any():
        raise SystemExit(f"{path}: mpc.gen has capability curves, which are not modelled here.")
    if (vague := running & is_load(generator) & generator[:, [QMIN, QMAX]].all(axis=1)).any():
        # MATPOWER would refuse these. Here they are plain generators.
        print(
            f"{path}: the dispatchable load at bus {generator[vague][0, AT]:.0f} has no fixed "
            f"power factor, as neither QMIN nor QMAX is 0. Such loads: {vague.sum()}.",
            file=sys.stderr,
        )
    line = np.pad(line, ((0, 0), (0, max(0, ANGMAX + 1 - line.shape[1]))))  # no angle limits
    price = np.array([np.pad(row[4 : 4 + int(row[3])], (3 - int(row[3]), 0)) for row in cost])
    return {
        "base": float(case.baseMVA),
        "bus": bus,
        "generator": generator[running],
        "price": price[running],
        "line": line[line[:, IN_SERVICE] > 0],
    }


def is_load(generator):
    """MATPOWER states a dispatchable load as a generator that can only draw power."""
    return (generator[:, PMIN] < 0) & (generator[:, PMAX] == 0)


def angle_limits(row):
    """In radians. Each side counts alone unless it reaches 360°, and (0, 0) means no limits."""
    low, high = row[[ANGMIN, ANGMAX]] if row[[ANGMIN, ANGMAX]].any() else (-360, 360)
    return np.radians([low if low > -360 else -np.inf, high if high < 360 else np.inf])


def divide(grid, count):
    """Each area's own buses and generators, and the lines that touch it."""
    labels = grid["bus"][:, BUS]
    place, n = {label: k for k, label in enumerate(labels)}, len(labels)
    ends = [[place[label] for label in grid["line"][:, end]] for end in (FROM, TO)]
    graph = sparse.csr_array((np.ones(len(grid["line"])), ends), (n, n))
    owner, areas = np.zeros(n, int), {}
    for k, block in enumerate(split(graph + graph.T, np.ones(n), count)):
        owner[block.indices[block.s == 1]] = k  # an entry of s goes to its row's owner
    for k in np.unique(owner):
        own = labels[owner == k]
        here = np.isin(grid["generator"][:, AT], own)
        areas[f"area{k}"] = {
            "base": grid["base"],
            "bus": grid["bus"][owner == k],
            "generator": grid["generator"][here],
            "price": grid["price"][here],
            "line": grid["line"][np.isin(grid["line"][:, [FROM, TO]], own).any(axis=1)],
        }
    return areas


def model(base, bus, generator, price, line):
    """The arguments of `from_casadi`. x = (angles, magnitudes, P, Q), per unit."""
    own, foreign = len(bus), np.setdiff1d(line[:, [FROM, TO]], bus[:, BUS])
    place = {label: k for k, label in enumerate([*bus[:, BUS], *foreign])}
    n, count = len(place), len(generator)
    angle, v = casadi.SX.sym("angle", n), casadi.SX.sym("v", n)
    P, Q = casadi.SX.sym("P", count), casadi.SX.sym("Q", count)

    # What each bus draws must come from its generators.
    active = [(b[PD] + b[GS] * v[k] ** 2) / base for k, b in enumerate(bus)]
    reactive = [(b[QD] - b[BS] * v[k] ** 2) / base for k, b in enumerate(bus)]
    for g, label in enumerate(generator[:, AT]):
        active[place[label]] -= P[g]
        reactive[place[label]] -= Q[g]
    limited, shared = [], {}
    for row in line:
        i, j, series = place[row[FROM]], place[row[TO]], 1 / (row[R] + 1j * row[X])
        tap, total = (
            (row[TAP] or 1) * np.exp(1j * np.radians(row[SHIFT])),
            series + 0.5j * row[CHARGING],
        )
        ends = (
            (i, j, total / abs(tap) ** 2, -series / tap.conjugate()),
            (j, i, total, -series / tap),
        )
        for here, there, near, far in ends:
            if max(here, there) >= own:
                shared[f"bus {list(place)[here]:.0f}"] = [here, n + here]
            if here < own:
                both, turn = v[here] * v[there], angle[here] - angle[there]
                p = near.real * v[here] ** 2 + both * (
                    far.real * casadi.cos(turn) + far.imag * casadi.sin(turn)
                )
                q = -near.imag * v[here] ** 2 + both * (
                    far.real * casadi.sin(turn) - far.imag * casadi.cos(turn)
                )
                active[here] += p
                reactive[here] += q
                if row[RATE]:
                    limited.append((-np.inf, p**2 + q**2, (row[RATE] / base) ** 2))
        low, high = angle_limits(row)
        if i < own and np.isfinite([low, high]).any():
            limited.append((low, angle[i] - angle[j], high))
    for k in np.flatnonzero(is_load(generator)):
        # A load keeps the power factor that it has at PMIN and its one reactive limit.
        if np.count_nonzero(reactive_limits := generator[k, [QMIN, QMAX]]) == 1:
            limited.append((0, Q[k] - reactive_limits.sum() / generator[k, PMIN] * P[k], 0))
    lbg, g, ubg = zip(*((0, balance, 0) for balance in active + reactive), *limited, strict=True)

    free = np.full(foreign.size, np.inf)
    turns = np.r_[np.where(bus[:, TYPE] == 3, 0, np.inf), free]  # the reference bus has angle 0
    cost = sum(a * (base * P[g]) ** 2 + b * base * P[g] + c for g, (a, b, c) in enumerate(price))
    return {
        "model": {"x": casadi.vertcat(angle, v, P, Q), "f": cost, "g": casadi.vertcat(*g)},
        "x0": np.r_[np.zeros(n), np.ones(n), np.zeros(2 * count)],
        "lbx": np.r_[
            -turns, bus[:, VMIN], -free, generator[:, PMIN] / base, generator[:, QMIN] / base
        ],
        "ubx": np.r_[
            turns, bus[:, VMAX], free, generator[:, PMAX] / base, generator[:, QMAX] / base
        ],
        "lbg": lbg,
        "ubg": ubg,
        "shared": shared,
    }


async def area(agent, relay, **data):
    """Runs in each daemon."""
    return await solve_nlp(agent, NLP.from_casadi(**model(**data)), relay=relay)


def draw(areas, solutions, path):
    from matplotlib.figure import Figure

    figure = Figure((9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, data in areas.items():
        prices = solutions[name].kappa[: len(data["bus"])] / data["base"]
        left.plot(data["bus"][:, BUS], prices, "o", markersize=4, label=name)
    left.set(xlabel="bus", ylabel="price of a further MWh")
    left.legend()
    history = solutions[name].history
    for key in ("primal", "dual", "gap"):
        right.semilogy(
            [line["step"] for line in history], [line[key] for line in history], label=key
        )
    right.set(xlabel="step", ylabel="relative residual")
    right.legend()
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", help="a MATPOWER case file")
    parser.add_argument("--areas", type=int, default=3)
    parser.add_argument("--relay", type=int, default=1000, help="0 keeps each bus to its own areas")
    parser.add_argument("--plot", default="power_flow.png")
    arguments = parser.parse_args()

    areas = divide(
        read_case(arguments.case) if arguments.case else built_in_grid(), arguments.areas
    )
    solutions = launch(
        area, {name: {**data, "relay": arguments.relay} for name, data in areas.items()}
    )
    solution = next(iter(solutions.values()))
    print(f"{solution.status} in {solution.steps} steps, at a cost of {solution.cost:.2f} an hour")
    draw(areas, solutions, arguments.plot)
    print(f"The prices and the progress are in {arguments.plot}.")
    if not solution.converged:
        raise SystemExit(solution.message)


if __name__ == "__main__":
    main()
