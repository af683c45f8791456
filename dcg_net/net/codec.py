"""Arrays, blocks and results as msgpack, for the launcher and for `submit`. There is no pickle."""

import os
import struct
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any

import msgpack
import numpy as np
from scipy import sparse

from dcg_net.errors import DcgError, InputError, StepMissed, SwarmError
from dcg_net.problem.block import Block
from dcg_net.solvers.result import Result
from dcg_net.values.arrays import check_pointers

_VECTOR, _ARRAY, _SPARSE, _BLOCK, _RESULT, _INPUT_ERROR, _SWARM_ERROR, _PORTABLE = range(8)
_STEP_MISSED = 8
_RESULT_1 = (
    "x indices status message iterations residual_norm relative_residual history agents unknowns "
    "method preconditioner condition_estimate seconds traffic recoveries graph solve_id block_id"
)
_APPS = "dcg_net.apps.", "dcg_net.optimize.problems."
_DAMAGE = (
    ValueError,
    TypeError,
    AttributeError,
    OverflowError,
    RecursionError,
    struct.error,
    msgpack.UnpackException,
)
_extension = partial(tuple.__new__, msgpack.ExtType)  # without its checks, which run in Python


class Portable:
    """A class of `dcg_net.apps` that is sent as its attributes."""

    def _attributes(self) -> dict[str, Any]:
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def pack(value: Any) -> bytes:
    return msgpack.packb(value, default=_encode, unicode_errors="surrogateescape")  # type: ignore[no-any-return]


def pack_for_version_1(value: Any) -> bytes:
    """Pack for a client of version 1, which fails on a field of `Result` that it does not know."""

    def encode(item: Any) -> Any:
        if isinstance(item, Result):
            return _extension((_RESULT, pack({k: vars(item)[k] for k in _RESULT_1.split()})))
        if isinstance(item, SwarmError):
            fields = str(item), item.status, item.missing, item.result
            return _extension((_SWARM_ERROR, pack_for_version_1(fields)))
        return _encode(item)

    return msgpack.packb(value, default=encode, unicode_errors="surrogateescape")  # type: ignore[no-any-return]


def unpack(data: bytes | memoryview) -> Any:
    """Undo `pack`, and raise InputError for anything that it would not have written."""
    return _unpack(data, _decode)


def unpack_request(data: bytes) -> Any:
    """As `unpack`, for what a client sends: arrays and blocks, but no object that is unchecked."""
    return _unpack(data, _decode_checked)


def _unpack(data: bytes | memoryview, decode: Callable[[int, bytes], Any]) -> Any:
    try:
        return msgpack.unpackb(
            data, ext_hook=decode, strict_map_key=False, unicode_errors="surrogateescape"
        )
    except DcgError:
        raise
    except _DAMAGE as error:
        raise InputError(f"The data is damaged: {error}") from None


def _encode(value: Any) -> Any:
    fields: Any
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype == "<f8":
        return _extension((_VECTOR, value.tobytes()))
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcU":
        code, fields = _ARRAY, (value.dtype.str, value.shape, value.tobytes())
    elif isinstance(value, Result):
        code, fields = _RESULT, vars(value)
    elif isinstance(value, Block):
        code, fields = _BLOCK, (value.indices, value.S, value.s, value.name, value.size)
    elif sparse.issparse(value):
        rows = sparse.csr_array(value)
        code, fields = _SPARSE, (rows.data, rows.indices, rows.indptr, rows.shape)
    elif isinstance(value, StepMissed):
        code, fields = _STEP_MISSED, (str(value), value.step, value.result)
    elif isinstance(value, SwarmError):
        code, fields = _SWARM_ERROR, (str(value), value.status, value.missing, value.result)
    elif isinstance(value, InputError):
        code, fields = _INPUT_ERROR, str(value)
    elif isinstance(value, Portable):
        kind = next(base for base in type(value).__mro__ if base.__module__.startswith(_APPS))
        code, fields = _PORTABLE, (kind.__module__, kind.__name__, value._attributes())
    elif isinstance(value, np.generic):
        return value.item()
    elif isinstance(value, os.PathLike):
        return os.fspath(value)
    elif isinstance(value, Coroutine):
        value.close()
        name = getattr(value, "__name__", "a function")
        raise InputError(f"The call of {name} has not run. Put `await` before it.")
    else:
        raise InputError(
            f"A value of type {type(value).__name__} cannot be sent to another process. "
            "Use numbers, text, lists, dicts and arrays, or run an Agent in this process."
        )
    return _extension((code, pack(fields)))


def _decode_checked(code: int, data: bytes) -> Any:
    if code not in (_VECTOR, _ARRAY, _SPARSE, _BLOCK):
        raise ValueError("a request may hold only plain values, arrays and blocks")
    value = _decode(code, data, unpack_request)
    if code == _SPARSE:
        check_pointers(value)
    return value


def _decode(code: int, data: bytes, unpack_fields: Callable[[bytes], Any] = unpack) -> Any:
    if code == _VECTOR:
        return np.frombuffer(data).copy()
    fields = unpack_fields(data)
    if code == _ARRAY:
        dtype, shape, raw = fields
        return np.frombuffer(raw, dtype).reshape(shape).copy()
    if code == _RESULT:
        return Result(**{k: v for k, v in fields.items() if k in Result.__dataclass_fields__})
    if code == _BLOCK:
        indices, S, s, name, size = fields
        return Block(indices, S, s, name=name, size=size)
    if code == _SPARSE:
        *arrays, shape = fields
        return sparse.csr_array(tuple(arrays), shape=tuple(shape))
    if code in (_SWARM_ERROR, _STEP_MISSED):
        *arguments, result = fields
        error = (SwarmError if code == _SWARM_ERROR else StepMissed)(*arguments)
        error.result = result
        return error
    if code == _INPUT_ERROR:
        return InputError(fields)
    if code == _PORTABLE:
        return _restore(*fields)
    raise ValueError(f"unknown type {code}")


def _restore(module: str, name: str, attributes: dict[str, Any]) -> Portable:
    kind = None
    if str(module).startswith(_APPS):
        with suppress(ImportError):
            kind = getattr(import_module(module), name, None)
    if not (isinstance(kind, type) and issubclass(kind, Portable)):
        raise ValueError(f"unknown type {name!r:.40}")
    value = object.__new__(kind)
    value.__setstate__(attributes)
    return value
