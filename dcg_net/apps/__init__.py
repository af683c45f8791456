"""The paper's applications: sensor fusion, separable QPs and SQP, and Theorem 1's figures."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
_HOMES = {
    "Estimate": "fusion",
    "Guarantees": "theory",
    "NLP": "nlp",
    "QP": "qp",
    "SensorProblem": "sensors",
    "Solution": "separable",
    "analyze": "theory",
    "centralized_cg": "theory",
    "fuse": "fusion",
    "launch_qp": "qp",
    "sensor_problem": "sensors",
    "solve_nlp": "sqp",
    "solve_qp": "qp",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dcg_net.apps' has no attribute {name!r}")
    return getattr(import_module(f"dcg_net.apps.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
