"""The areas of a power grid estimate its state from AC measurements, without pooling them.

    python examples/grid.py                     a made-up grid of twelve buses
    python examples/grid.py CASE.m --areas 4    a MATPOWER case, .m or .mat; needs dcg-net[grid]

An area estimates the voltages of its own buses and of those one line away. It measures magnitude
and injected power at its buses, and the flow at its ends of lines. Coupling constraints make
areas agree on the buses that they share. The measurements are simulated.
"""

import argparse

import numpy as np
from matpower_case import read_tables
from scipy import sparse
from scipy.optimize import least_squares

from dcg_net import launch, split
from dcg_net.apps import NLP, solve_nlp

POWER_NOISE, VOLTAGE_NOISE = 0.01, 0.004  # standard deviations, per unit


def built_in_grid():
    """Each line's (buses, impedance, charging, tap), and each bus's shunt."""
    rings = [(4 * ring + k, 4 * ring + (k + 1) % 4) for ring in range(3) for k in range(4)]
    ends = np.array([*rings, (1, 4), (6, 9), (11, 3)])
    line = np.ones(len(ends))
    return ends, (0.02 + 0.08j) * line, 0.03 * line, line, np.zeros(12)


def read_case(path):
    case = read_tables(path)
    bus, line = case.bus, case.branch[case.branch.BR_STATUS > 0]
    number = {label: k for k, label in enumerate(bus.BUS_I)}
    ends = line[["F_BUS", "T_BUS"]].map(number.get)
    tap = line.TAP.replace(0, 1) * np.exp(1j * np.radians(line.SHIFT))
    shunt = (bus.GS + 1j * bus.BS) / case.baseMVA
    return [np.array(a) for a in (ends, line.BR_R + 1j * line.BR_X, line.BR_B, tap, shunt)]


def power_meters(ends, impedance, charging, tap, shunt):
    """Meter k sits at bus at[k], and reads V[at[k]] · conj(Y[k] V): flows, then injections."""
    D, buses = sparse.diags_array, sparse.eye_array(len(shunt), format="csr")
    F, T = buses[ends[:, 0]], buses[ends[:, 1]]
    series, total = 1 / impedance, 1 / impedance + 0.5j * charging
    from_end = D(total / abs(tap) ** 2) @ F - D(series / tap.conj()) @ T
    to_end = D(total) @ T - D(series / tap) @ F
    injected = F.T @ from_end + T.T @ to_end + D(shunt)
    at = np.r_[ends[:, 0], ends[:, 1], np.arange(len(shunt))]
    return at, sparse.vstack([from_end, to_end, injected], format="csr")


def readings(x, at, Y):
    """Every reading over its noise, and their Jacobian, at x = (angles, magnitudes)."""
    D, (angle, magnitude) = sparse.diags_array, x.reshape(2, -1)
    V, pick = magnitude * np.exp(1j * angle), sparse.eye_array(len(angle), format="csr")[at]
    dV = sparse.hstack([D(1j * V), D(V / magnitude)])
    S = V[at] * (Y @ V).conj() / POWER_NOISE
    dS = (D((Y @ V).conj()) @ pick @ dV + D(V[at]) @ (Y @ dV).conj()) / POWER_NOISE
    volts = sparse.eye_array(len(x), format="csr")[len(angle) + np.unique(at)] / VOLTAGE_NOISE
    return np.r_[S.real, S.imag, volts @ x], sparse.vstack([dS.real, dS.imag, volts], format="csr")


async def area(agent, at, G, B, z, A, reference):
    """Runs in each daemon: weighted least squares, with the Gauss-Newton Hessian."""
    Y, n = G + 1j * B, G.shape[1]
    zero_angle = np.eye(2 * n)[reference]  # one row in one area, and none in the others

    def gradient(x):
        h, J = readings(x, at, Y)
        return J.T @ (h - z)

    def hessian(x, kappa):
        _, J = readings(x, at, Y)
        return J.T @ J

    problem = NLP(
        x0=np.repeat([0.0, 1.0], n),
        cost=lambda x: np.sum((readings(x, at, Y)[0] - z) ** 2) / 2,
        gradient=gradient,
        hessian=hessian,
        constraints=lambda x: zero_angle @ x,
        jacobian=lambda x: zero_angle,
        A=A,
    )
    solution = await solve_nlp(agent, problem)
    if not solution.converged:
        raise RuntimeError(solution.message)
    return solution.x, solution.steps, solution.iterations


def divide(at, Y, z, count):
    """Each area's buses, and the arguments of its daemon."""
    n = Y.shape[1]
    graph, owner = abs(Y[-n:]), np.zeros(n, int)
    for a, block in enumerate(split(graph + graph.T, np.ones(n), count)):
        owner[block.indices[block.s == 1]] = a  # an entry of s goes to its row's owner
    seen = {a: np.union1d(Y[owner[at] == a].indices, at[owner[at] == a]) for a in np.unique(owner)}
    copies = [(a, bus) for a, buses in seen.items() for bus in buses if owner[bus] != a]
    areas = {}
    for a, buses in seen.items():
        meters = owner[at] == a
        A = np.zeros((len(copies), len(buses)))
        for row, (holder, bus) in enumerate(copies):
            A[row, buses == bus] = int(holder == a) - int(owner[bus] == a)
        areas[f"area{a}"] = {
            "at": np.searchsorted(buses, at[meters]),
            "G": Y[meters][:, buses].real,
            "B": Y[meters][:, buses].imag,
            "z": z[np.r_[meters, meters, owner == a]],
            "A": np.kron(np.eye(2), A),
            "reference": np.flatnonzero((buses == 0) & (owner[0] == a)),
        }
    return {f"area{a}": buses for a, buses in seen.items()}, areas


def central_estimate(at, Y, z):
    fit = least_squares(
        lambda x: readings(np.r_[0, x], at, Y)[0] - z,
        np.repeat([0.0, 1.0], Y.shape[1])[1:],
        lambda x: readings(np.r_[0, x], at, Y)[1][:, 1:].toarray(),
        xtol=1e-12,
        ftol=None,
    )
    return np.r_[0, fit.x]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", help="a MATPOWER case file")
    parser.add_argument("--areas", type=int, default=3)
    arguments = parser.parse_args()

    at, Y = power_meters(*(read_case(arguments.case) if arguments.case else built_in_grid()))
    n, random = Y.shape[1], np.random.default_rng(0)
    true = np.r_[0, random.normal(0, 0.05, n - 1), random.normal(1, 0.02, n)]
    z = random.normal(readings(true, at, Y)[0])

    buses, areas = divide(at, Y, z, arguments.areas)
    results = launch(area, areas)

    def distance(state):
        state = state.reshape(2, -1)
        return max(abs(x - state[:, buses[a]].ravel()).max() for a, (x, *_) in results.items())

    _, steps, iterations = next(iter(results.values()))
    print(f"{n} buses in {len(areas)} areas: {steps} steps, {iterations} linear iterations")
    print(f"distance from the true state: {distance(true):.1e}")
    print(f"difference from the central solution: {distance(central_estimate(at, Y, z)):.1e}")


if __name__ == "__main__":
    main()
