"""The paper's applications: sensor fusion, separable QPs and SQP, and Theorem 1's figures."""

from typing import TYPE_CHECKING

from dcg_net.lazy import lazy_names

if TYPE_CHECKING:
    from dcg_net.apps.fusion import Estimate, fuse
    from dcg_net.apps.nlp import NLP
    from dcg_net.apps.qp import QP, launch_qp, solve_qp
    from dcg_net.apps.sensors import SensorProblem, sensor_problem
    from dcg_net.apps.separable import Solution
    from dcg_net.apps.sqp import solve_nlp
    from dcg_net.apps.theory import Guarantees, analyze, centralized_cg

__all__ = [
    "NLP",
    "QP",
    "Estimate",
    "Guarantees",
    "SensorProblem",
    "Solution",
    "analyze",
    "centralized_cg",
    "fuse",
    "launch_qp",
    "sensor_problem",
    "solve_nlp",
    "solve_qp",
]

# Imported on first use, so that a daemon loads only the application that it runs.
__getattr__ = lazy_names(
    __name__,
    {
        "fusion": "Estimate fuse",
        "nlp": "NLP",
        "qp": "QP launch_qp solve_qp",
        "sensors": "SensorProblem sensor_problem",
        "separable": "Solution",
        "sqp": "solve_nlp",
        "theory": "Guarantees analyze centralized_cg",
    },
)


def __dir__() -> list[str]:
    return __all__
