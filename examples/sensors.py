"""Ten sensors estimate ten parameters, though each takes only three measurements.

python examples/sensors.py
"""

import numpy as np

from dcg_net import launch
from dcg_net.apps import fuse, sensor_problem


async def sensor(agent, M, y, edges):
    """Runs in each daemon, which is given its own measurements and no others."""
    estimate = await fuse(agent, M, y, edges)
    if not estimate.converged:
        raise RuntimeError(estimate.result.message)
    return estimate.theta


def main():
    problem = sensor_problem("weak", measurements=3)
    sensors = {
        name: {"M": M, "y": y, "edges": problem.edges} for name, (M, y) in problem.data.items()
    }
    theta = launch(sensor, sensors)["sensor0"]
    print("theta:", theta.round(4))
    print(f"distance from the true parameters: {np.linalg.norm(theta - problem.theta):.1e}")
    print(f"difference from the central solution: {abs(theta - problem.least_squares()).max():.1e}")


if __name__ == "__main__":
    main()
