"""A call counts even if it is cancelled before it starts.

`asyncio.wait_for(call, 0)` cancels a coroutine before its first line has run, so no `try` in it
would ever notice. The other agents would then pair their call with this agent's next one.
"""

import functools
import inspect
import types
from asyncio import CancelledError
from collections.abc import Callable, Coroutine, Generator
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Coroutine[Any, Any, Any]])


def always_counted(function: Function) -> Function:
    """For an async function that takes an agent first, and `step` by name."""
    return cast(Function, _CountedFunction(function))


def always_counted_method(function: Function) -> Function:
    """For a method that takes an agent after `self`."""
    return cast(Function, _CountedFunction(function, position=1))


def counted_with_a_step(function: Function) -> Function:
    return cast(Function, _CountedFunction(function, needs_step=True))


class _CountedFunction:
    """It has a function's attributes, so that `inspect` still takes it for an async one."""

    def __init__(self, function: Any, needs_step: bool = False, position: int = 0) -> None:
        code = ("__code__", "__defaults__", "__kwdefaults__", "__annotations__")
        functools.update_wrapper(self, function, (*functools.WRAPPER_ASSIGNMENTS, *code))
        self._function, self._needs_step, self._position = function, needs_step, position

    def __get__(self, agent: object, owner: type | None = None) -> Any:
        return self if agent is None else types.MethodType(self, agent)

    def __reduce__(self) -> str:
        return str(self._function.__qualname__)

    def __call__(self, *arguments: Any, **named: Any) -> Coroutine[Any, Any, Any]:
        coroutine = self._function(*arguments, **named)
        if self._needs_step and named.get("step") is None:
            return coroutine  # type: ignore[no-any-return]
        agent = named["agent"] if "agent" in named else arguments[self._position]
        return _CountedCall(coroutine, agent, named)


class _CountedCall(Coroutine[Any, Any, Any]):
    def __init__(self, coroutine: Any, agent: Any, named: dict[str, Any]) -> None:
        self._coroutine, self._agent, self._step = coroutine, agent, named.get("step")

    def send(self, value: Any) -> Any:
        return self._coroutine.send(value)

    def throw(self, error: Any, *more: Any) -> Any:
        unstarted = inspect.getcoroutinestate(self._coroutine) == inspect.CORO_CREATED
        if unstarted and (error is CancelledError or isinstance(error, CancelledError)):
            self._agent._forfeit(self._step)
        return self._coroutine.throw(error, *more)

    def close(self) -> None:
        self._coroutine.close()

    def __await__(self) -> Generator[Any, Any, Any]:
        return self._coroutine.__await__()  # type: ignore[no-any-return]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._coroutine, name)
