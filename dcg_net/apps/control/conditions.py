"""The references and limits, which may change from sample to sample."""

import copy
import logging
from typing import Any

import numpy as np

from dcg_net.apps.control.transcription import Conditions, ControlProblem
from dcg_net.apps.modeling.casadi import casadi
from dcg_net.errors import InputError
from dcg_net.optimize.problems.inputs import INFINITE
from dcg_net.values.arrays import Matrix, as_numbers
from dcg_net.values.names import counted

_log = logging.getLogger("dcg_net")


class Schedule:
    """The latest of each, as a table with a row for every stage."""

    def __init__(self, problem: ControlProblem) -> None:
        model, N = problem.model, problem.horizon
        self._problem, self._tables = problem, {"p": np.zeros((N + 1, model.parameters))}
        for key, width in (
            ("u", model.inputs),
            ("x", model.states),
            ("g", problem.g.has_input.size),
        ):
            self._tables[f"lb{key}"] = np.full((N, width), -np.inf)
            self._tables[f"ub{key}"] = np.full((N, width), np.inf)
        self._lacks_p = model.parameters > 0
        self._may_warn_of_g = problem.g.has_input.size > 0

    def updated(self, changes: dict[str, Any]) -> "Schedule":
        """Return one with those changes that are not None."""
        if not (changes := {name: value for name, value in changes.items() if value is not None}):
            return self
        other = copy.copy(self)
        tables = {name: _table(v, name, *self._tables[name].shape) for name, v in changes.items()}
        other._tables, other._lacks_p = self._tables | tables, self._lacks_p and "p" not in changes
        other._may_warn_of_g &= changes.keys().isdisjoint(("lbg", "ubg"))
        for key in {name[2] for name in changes if name != "p"}:
            lower, upper = other._tables[f"lb{key}"], other._tables[f"ub{key}"]
            for k, entry in np.argwhere((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
                low, high = lower[k, entry], upper[k, entry]
                raise InputError(f"lb{key}[{entry}] = {low} leaves no room to ub{key} = {high}.")
        return other

    @property
    def softened(self) -> np.ndarray:
        """Which states have a soft limit at any stage."""
        is_limited = np.isfinite([self._tables["lbx"], self._tables["ubx"]]).any(axis=(0, 1))
        return np.asarray(is_limited & (self._problem.soft is not None))

    @property
    def input_limits(self) -> tuple[Matrix, Matrix]:
        return self._tables["lbu"], self._tables["ubu"]

    def conditions(self, state: Any) -> Conditions:
        values, size = _numbers(state, "state").ravel(), self._problem.model.states
        if values.size != size:
            raise InputError(f"state has {counted(values.size, 'value')}, but x has {size}.")
        for k in np.flatnonzero(~np.isfinite(values)):
            raise InputError(f"state[{k}] is {'NaN' if np.isnan(values[k]) else 'infinite'}.")
        if self._lacks_p:
            raise InputError("the model has parameters, so control needs their values as p.")
        if self._may_warn_of_g:  # no error, since a later sample may bring the limits
            self._may_warn_of_g = False
            _log.warning("g has neither lbg nor ubg, so it limits nothing. For g = 0, give both.")
        return Conditions(values, **self._tables)


def _table(value: Any, name: str, stages: int, width: int) -> Matrix:
    """From one number, one row, or a row for each stage. p's last may be left out."""
    values = _numbers(value, name)
    if not width and values.size:
        raise InputError(f"{name} is given, but the model has no {name[-1]}.")
    for at in np.argwhere(np.isnan(values)):
        raise InputError(f"{name}{at.tolist() if at.size else ''} is NaN.")
    if values.size in (1, width) and sum(length > 1 for length in values.shape) <= 1:
        values = np.broadcast_to(values.ravel(), (stages, width))
    elif width == 1 and values.ndim == 1:
        values = values[:, None]
    if name == "p" and values.shape == (stages - 1, width):
        values = np.vstack([values, values[-1]])
    if values.shape != (stages, width):
        raise InputError(
            f"{name} has shape {values.shape}, but must have {counted(width, 'value')}, or "
            f"{stages} rows of them."
        )
    is_none = (abs(values) >= INFINITE) & (name != "p")
    return np.where(is_none, np.copysign(np.inf, values), values)


def _numbers(value: Any, name: str) -> Matrix:
    pieces = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(piece, casadi.SX | casadi.MX) for piece in pieces):
        remedy = " A limit that depends on symbols belongs in g." * name.startswith(("lb", "ub"))
        raise InputError(f"{name} must hold numbers, not CasADi symbols.{remedy}")
    return np.array(as_numbers(value.full() if isinstance(value, casadi.DM) else value, name))
