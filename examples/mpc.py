"""Distributed model predictive control brings a chain of masses and springs to rest.

    python examples/mpc.py

Each mass has its own controller. It plans its own motion and a copy of each neighbor's positions,
and coupling constraints make the copies agree. From one sample to the next only the measured state
changes, so links, factors and preconditioner are all kept, and the last plan is the start.
"""

import numpy as np

from dcg_net import launch
from dcg_net.apps import QP, solve_qp

START = [1.0, -0.5, 0.8, 0.0, -1.0]  # positions; all masses are 1, and start at rest
SPRING, DT, HORIZON, EFFORT, SAMPLES = 1.0, 0.2, 15, 0.1, 40


def neighbors(i):
    return [j for j in (i - 1, i + 1) if 0 <= j < len(START)]


def planning_problem(i):
    """x = (positions, velocities, forces, each neighbor's positions), all over the horizon."""
    size = (3 + len(neighbors(i))) * HORIZON
    q, v, u, *copies = np.eye(size).reshape(-1, HORIZON, size)  # each picks its part of x
    force = u + SPRING * sum(copy - q for copy in copies)
    measured = [q[:1], v[:1]]
    dynamics = [v[1:] - v[:-1] - DT * force[:-1], q[1:] - q[:-1] - DT * v[1:]]

    # A position's cost is divided among all who plan it, which keeps every B regular.
    B = v.T @ v + EFFORT * u.T @ u
    for j, positions in zip([i, *neighbors(i)], [q, *copies], strict=True):
        B += positions.T @ positions / (1 + len(neighbors(j)))

    def rows(holder, owner):
        """Of the constraints that equate `holder`'s copy with `owner`'s positions."""
        return (2 * holder + (owner > holder) - 1) * HORIZON + np.arange(HORIZON)

    indices = [rows(i, j) for j in neighbors(i)] + [rows(j, i) for j in neighbors(i)]
    A = np.vstack(copies + [-q] * len(copies))
    return QP(B=B, G=np.vstack(measured + dynamics), A=A, indices=np.concatenate(indices))


async def mass(agent, i):
    """Runs in each daemon: plan, apply the first force, move, and repeat."""
    qp, plan = planning_problem(i), None
    position, velocity, path = START[i], 0.0, []
    for sample in range(SAMPLES):
        e = np.r_[position, velocity, np.zeros(2 * HORIZON - 2)]
        plan = await solve_qp(agent, qp.with_vectors(e=e), start=plan, step=sample)
        if not plan.converged:
            raise RuntimeError(plan.message)
        # A plan's first column is the present, so it also says where the neighbors are.
        _, _, force, *others = plan.x.reshape(-1, HORIZON)[:, 0]
        velocity += DT * (force + SPRING * sum(other - position for other in others))
        position += DT * velocity
        path.append(position)
    return np.array(path)


def main():
    paths = launch(mass, {f"mass{i}": {"i": i} for i in range(len(START))})
    print(" time" + "".join(f"{name:>13}" for name in paths))
    for k in range(4, SAMPLES, 5):
        print(f"{(k + 1) * DT:5.1f}" + "".join(f"{path[k]:13.8f}" for path in paths.values()))


if __name__ == "__main__":
    main()
