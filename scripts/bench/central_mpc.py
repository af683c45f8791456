"""A whole plant's MPC as one NLP for IPOPT, which owes nothing to dcg-net's transcription."""

import time
from typing import Any

import casadi
import numpy as np

from bench.plants import Plant
from bench.sampling import Log, simulate

TOLERANCE, REFERENCE_TOLERANCE = 1e-8, 1e-11
"""When IPOPT is timed, which is its default and ours; and when it checks our inputs."""

_NEAR = 1e-9
"""A warm start's barrier, and its push from the bounds. Larger ones take IPOPT more iterations."""
_PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"
_WARM = {"warm_start_init_point": "yes", "mu_init": _NEAR}
_WARM |= {f"warm_start_{push}": _NEAR for push in _PUSHES}


class CentralMPC:
    """Multiple shooting. Variables and rows go by stage, so one shift serves them and their duals.

    A stage's variables are its inputs, the next states, and the slacks of their margins. The first
    sample starts from the plant held still, or from the beginning of the closed loop `route`.
    """

    def __init__(self, plant: Plant, route: Log | None, tolerance: float = TOLERANCE) -> None:
        self._plant, step, N = plant, plant.step(), plant.horizon
        first = states = casadi.SX.sym("x", *plant.first.T.shape)
        p = [casadi.SX.sym("p", *stage.T.shape) for stage in plant.parameters(0)]
        variables, rows, cost, agents = [], [], 0, range(plant.agents)
        for k in range(N):
            inputs = casadi.SX.sym("u", plant.input_limits.size, plant.agents)
            following = casadi.SX.sym("x", *states.shape)
            margins, reserves = plant.margins(following), plant.reserves(inputs, p[k])
            slacks = casadi.SX.sym("slack", len(margins))
            variables += [inputs, following, slacks]
            rows += [following - step(states, inputs), casadi.vertcat(*margins) + slacks, *reserves]
            cost += sum(plant.cost(states[:, i], inputs[:, i], p[k][:, i]) for i in agents)
            cost, states = cost + plant.soft * casadi.sum1(slacks), following
        cost += sum(plant.final_cost(states[:, i], p[N][:, i]) for i in agents)
        model = {"x": casadi.veccat(*variables), "f": cost, "g": casadi.veccat(*rows)}
        model["p"] = casadi.veccat(first, *p)
        options = {"print_level": 0, "sb": "yes", "tol": tolerance, "bound_relax_factor": 0}
        self._cold, self._warm = (
            casadi.nlpsol("central", "ipopt", model, {"ipopt": each, "print_time": False})
            for each in (options, options | _WARM)
        )
        most = np.tile(plant.input_limits, (N, plant.agents))
        lower, upper = plant.state_limits().reshape(2, N, -1)
        none = np.zeros((N, len(margins)))
        inequalities = np.full(len(margins) + len(reserves), np.inf)
        self._limits = {
            "lbx": np.hstack([-most, lower, none]),
            "ubx": np.hstack([most, upper, none + np.inf]),
            "ubg": np.tile(np.r_[np.zeros(plant.first.size), inequalities], N),
            "lbg": np.zeros(1),
        }
        guess = [0 * most, np.tile(plant.first.ravel(), (N, 1))]
        if route:
            guess = [np.reshape(v[:N], (N, -1)) for v in (route["inputs"], route["states"][1:])]
        self._guess = np.hstack([*guess, none])
        self._start: dict[str, Any] = {}
        self._seconds: list[float] = []

    def inputs(self, sample: int, states: np.ndarray) -> np.ndarray:
        """Sample 0 starts cold, and any other from the one before."""
        plant, solver = self._plant, self._warm if sample else self._cold
        given = self._limits | (self._start if sample else {"x0": self._guess})
        given["p"] = np.r_[states.ravel(), plant.parameters(sample).ravel()]
        arguments = {name: casadi.DM(value.ravel()) for name, value in given.items()}
        began = time.perf_counter()
        answer = solver.call(arguments)
        self._seconds.append(time.perf_counter() - began)
        if not solver.stats()["success"]:
            raise SystemExit(f"IPOPT ended sample {sample} with {solver.stats()['return_status']}")
        found = {k: answer[k].full().reshape(plant.horizon, -1) for k in ("x", "lam_x", "lam_g")}
        self._start = {f"{k}0": np.vstack([v[1:], v[-1:]]) for k, v in found.items()}
        return found["x"][0, : plant.agents * plant.input_limits.size].reshape(plant.agents, -1)

    def closed_loop(self) -> Log:
        """Only IPOPT's own call is timed: not the shift, nor the conversion of its arguments."""
        self._seconds = []
        return simulate(self._plant.simulation(), self.inputs) | {"seconds": self._seconds}

    def error(self, log: Log) -> float:
        """The largest difference of another controller's inputs, at the states that it met."""
        pairs = enumerate(zip(log["states"], log["inputs"], strict=False))
        return max(float(abs(self.inputs(k, np.array(x)) - u).max()) for k, (x, u) in pairs)
