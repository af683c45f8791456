"""The paper's applications: sensor fusion, optimization, and Theorem 1's figures."""

from typing import TYPE_CHECKING

from dcg_net.lazy import lazy_names

if TYPE_CHECKING:
    from dcg_net.apps.control.mpc import MPC
    from dcg_net.apps.control.plan import Plan
    from dcg_net.apps.modeling.cvxpy import solve_cvxpy
    from dcg_net.apps.modeling.opti import solve_opti
    from dcg_net.apps.optimization import launch_qp, solve_nlp, solve_qp
    from dcg_net.apps.sensing.fusion import Estimate, fuse
    from dcg_net.apps.sensing.problems import SensorProblem, sensor_problem
    from dcg_net.apps.theory import Guarantees, analyze, centralized_cg
    from dcg_net.optimize.problems.nlp import NLP
    from dcg_net.optimize.problems.qp import QP
    from dcg_net.optimize.problems.solution import Solution
    from dcg_net.optimize.problems.split import split_qp

__all__ = [
    "MPC",
    "NLP",
    "QP",
    "Estimate",
    "Guarantees",
    "Plan",
    "SensorProblem",
    "Solution",
    "analyze",
    "centralized_cg",
    "fuse",
    "launch_qp",
    "sensor_problem",
    "solve_cvxpy",
    "solve_nlp",
    "solve_opti",
    "solve_qp",
    "split_qp",
]

# Imported on first use, so that a daemon loads only the application that it runs.
__getattr__ = lazy_names(
    __name__,
    {
        "control.mpc": "MPC",
        "control.plan": "Plan",
        "sensing.fusion": "Estimate fuse",
        "modeling.cvxpy": "solve_cvxpy",
        "modeling.opti": "solve_opti",
        "optimization": "launch_qp solve_nlp solve_qp",
        ".optimize.problems.nlp": "NLP",
        ".optimize.problems.qp": "QP",
        ".optimize.problems.solution": "Solution",
        ".optimize.problems.split": "split_qp",
        "sensing.problems": "SensorProblem sensor_problem",
        "theory": "Guarantees analyze centralized_cg",
    },
)


def __dir__() -> list[str]:
    return __all__
