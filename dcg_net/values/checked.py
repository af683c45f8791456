"""Validate settings with pydantic, and say in one line what is wrong with them."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from dcg_net.errors import InputError
from dcg_net.values.names import shortened

Model = TypeVar("Model", bound=BaseModel)


def checked(model: type[Model], values: Mapping[str, Any]) -> Model:
    """Build `model` from `values`, or raise an InputError about the first bad one."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
    cause = problem["msg"].removeprefix("Value error, ")
    if not problem["loc"]:
        raise InputError(cause)
    option = str(problem["loc"][0])
    if problem["type"] == "extra_forbidden":
        if advice := getattr(model, "misplaced", {}).get(option):
            raise InputError(f"{option} {advice}")
        known = ", ".join(model.model_fields)
        raise InputError(f"There is no option {shortened(repr(option))}. The options are: {known}.")
    if problem["type"] == "missing":
        raise InputError(f"The option {option} is required.")
    given = shortened(repr(problem["input"]))
    if cause.startswith(given.removesuffix("...")):
        raise InputError(f"{option}: {cause.rstrip('.')}.")
    cause = cause[0].lower() + cause[1:].rstrip(".")
    raise InputError(f"{option} cannot be {given}: {cause}.")
