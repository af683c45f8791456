"""The requests that a `Client` sends. `requests` is the daemon's side.

As in `client_connection`, NumPy is imported only where a request holds arrays.
"""

import contextlib
from collections.abc import Callable
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import msgpack

from dcg_net.agent.serving.client_connection import ClientConnection
from dcg_net.errors import InputError

if TYPE_CHECKING:
    from dcg_net.optimize.problems.qp import QP
    from dcg_net.optimize.problems.solution import Solution
    from dcg_net.problem.block import Block

_MAX_ID_CHARACTERS = 8192
"""Room for any path as an id. A daemon keeps the ids of its recent jobs whole."""


def pack_plain(**request: Any) -> bytes:
    """Pack a request that holds no arrays."""
    return msgpack.packb(request, unicode_errors="surrogateescape")  # type: ignore[no-any-return]


def as_job_id(job: Any) -> str:
    if isinstance(job, str) and len(job) > _MAX_ID_CHARACTERS:
        raise InputError(
            f"A job's id has up to {_MAX_ID_CHARACTERS:,} characters, and this one has "
            f"{len(job):,}. Use a shorter one."
        )
    if isinstance(job, str | Integral):
        with contextlib.suppress(UnicodeError):
            # As the daemon will read it, so that it comes back the same.
            return str(job).encode(errors="surrogateescape").decode(errors="surrogateescape")
    raise InputError(f"A job's id is text, such as 'step-17', not {job!r:.40}.")


class ProblemFields(NamedTuple):
    """What a `submit` request says of its problem."""

    matrices: object
    """Equal for two problems with the same matrices."""
    vectors: dict[str, Any]
    """Enough, if the connection has carried those matrices."""
    whole: Callable[[], dict[str, Any]]

    def pack(self, request: dict[str, Any], connection: ClientConnection) -> bytes:
        """Pack `request` with these fields, less the matrices if `connection` has carried them."""
        from dcg_net.net import codec

        is_known, connection.matrices = connection.matrices == self.matrices, self.matrices
        return codec.pack(request | (self.vectors if is_known else self.whole()))


def problem_fields(
    problem: "Block | QP", start: Any, max_steps: int | None, last: "tuple[str, Solution] | None"
) -> ProblemFields:
    """Check a problem and its start. `last` is the client's latest solution, with its job's id."""
    from dcg_net.problem.block import Block

    if not isinstance(problem, Block):
        return _qp_fields(problem, start, max_steps, last)
    if max_steps is not None:
        raise InputError("max_steps is for a QP. A block's limit is the daemons' --max-iterations.")
    return _block_fields(problem, start)


def _block_fields(block: "Block", x0: Any) -> ProblemFields:
    from dcg_net.problem.block import matrix_digest
    from dcg_net.values.arrays import as_vector

    start = {"x0": None if x0 is None else as_vector(x0, "x0")}
    matrix = matrix_digest(block), block.name, block.size, type(block.S)
    return ProblemFields(matrix, start | {"s": block.s}, lambda: start | {"block": block})


def _qp_fields(
    qp: Any,
    start: Any,
    max_steps: int | None,
    last: "tuple[str, Solution] | None",
) -> ProblemFields:
    from dcg_net.agent.serving.qp_request import (
        pack_start,
        pack_structure,
        pack_vectors,
        structure_key,
    )
    from dcg_net.optimize.problems.part import Part
    from dcg_net.optimize.problems.qp import QP
    from dcg_net.values.arrays import as_whole

    if not isinstance(qp, Part):
        raise InputError(f"submit takes a Block or a QP, not a {type(qp).__name__}.")
    if not isinstance(qp, QP):
        raise InputError(
            "An NLP cannot be submitted, since its functions are code and a daemon runs none that "
            "it receives. Call solve_nlp on an Agent in your own program."
        )
    fields: dict[str, Any] = {"vectors": pack_vectors(qp)}
    if max_steps is not None:
        fields["max_steps"] = as_whole(max_steps, "max_steps", 0, 2**31)
    if isinstance(start, str | Integral):
        fields["start_job"] = as_job_id(start)
    elif start is not None:
        fields["start"] = pack_start(start)

    def whole() -> dict[str, Any]:
        """The connection may be new because the daemon has restarted, and lost the earlier job."""
        copy = {"start": pack_start(last[1])} if last and last[0] == fields.get("start_job") else {}
        return fields | copy | {"structure": pack_structure(qp)}

    return ProblemFields(structure_key(qp), fields, whole)
