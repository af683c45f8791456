"""Solving on local daemons, one process for each block."""

import logging
import os
import sys
import time
from collections import Counter
from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import Any, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dcg_net.agent.daemon import Progress
from dcg_net.agent.settings import Timeouts
from dcg_net.errors import DcgError, InputError, SwarmError
from dcg_net.net.limits import MAX_MEMBERS
from dcg_net.problem.block import Block, as_blocks, block_state, matrix_digest
from dcg_net.problem.doubts import doubt
from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.result import Result, count_startup, join
from dcg_net.solvers.task import Task
from dcg_net.swarm.daemons import Daemons
from dcg_net.swarm.program import locate_program
from dcg_net.values.arrays import Vector, as_vector
from dcg_net.values.checked import checked
from dcg_net.values.names import check_name, numbered

MAX_RESTARTS = 3
"""Of each daemon, in one solve."""

DAEMONS_PER_CORE = 50
"""Up to this many, the usual timeouts apply."""

LAST_WORDS_SECONDS = 2.0
"""After a failure, how long to wait for the next daemon's last iterate."""


class Swarm:
    """Local daemons that stay up for many solves, for use with `with`.

    They start with the first solve. Links and tree are kept while the index sets stay the same,
    and factorizations while every S does. After a `SwarmError`, the next solve starts new daemons.
    """

    def __init__(
        self, agents: int, *, peer_timeout: float | None = None, patience: float | None = None
    ) -> None:
        self._agents = _check_count(agents)
        self._timeouts = _timeouts(agents, peer_timeout, patience)
        self._daemons: Daemons | None = None
        self._given_names: list[str | None] = []
        self._matrices: dict[int, tuple[bytes, int]] = {}
        """What each daemon holds, so that only a new s need be sent."""
        self._number = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the daemons."""
        if self._daemons:
            self._daemons.close()
        self._daemons, self._matrices = None, {}

    def solve(
        self,
        blocks: Sequence[Block],
        *,
        x0: Any = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> Result:
        """Solve from `x0`, a whole vector. `progress` is called now and then with a status."""
        began = time.perf_counter()
        blocks = _check_blocks(blocks, self._agents)
        settings = checked(SolverOptions, options)
        _check_progress(progress)
        start = None if x0 is None else _check_start(x0, blocks)
        try:
            self._start_daemons(blocks)
            result = self._solve(blocks, start, settings, progress)
        except BaseException:
            self.close()
            raise
        count_startup(result, time.perf_counter() - began)
        return result

    def _start_daemons(self, blocks: list[Block]) -> None:
        given = [block.name for block in blocks]
        if self._daemons is None or given != self._given_names:
            names = [name or k for name, k in zip(given, numbered(len(given)), strict=True)]
            _check_names(names)
            if warning := doubt(blocks, names):
                logging.getLogger("dcg_net").warning("%s", warning)
            self.close()
            self._daemons, self._given_names = Daemons(names, self._timeouts), given
            self._daemons.start(range(len(names)), [block.indices for block in blocks])

    def _solve(
        self,
        blocks: list[Block],
        x0: Vector | None,
        options: SolverOptions,
        progress: Progress | None,
    ) -> Result:
        daemons, settings = self._daemons, options.model_dump(exclude_defaults=True)
        assert daemons is not None
        self._number += 1
        starts = [None if x0 is None else x0[block.indices] for block in blocks]

        def order(k: int) -> None:
            block, matrix = blocks[k], (matrix_digest(blocks[k]), blocks[k].size)
            data = block.s if self._matrices.get(k) == matrix else block_state(block)
            self._matrices[k] = matrix
            first = k == 0
            daemons.send(
                k, "solve", self._number, data, starts[k], settings, first, first and bool(progress)
            )

        def restart(k: int) -> None:
            del self._matrices[k]
            daemons.start([k], [block.indices for block in blocks])
            order(k)

        for k in range(len(blocks)):
            order(k)
        answers, failure = _gather(daemons, self._number, restart, progress)
        for k, answer in answers.items():
            if isinstance(answer, Result):
                answer.indices = blocks[k].indices
        if failure is None:
            return join([answers[k] for k in range(len(blocks))])
        if isinstance(failure, SwarmError):
            reached = [getattr(answer, "result", answer) for answer in answers.values()]
            # Later parts overwrite earlier ones, so progress replaces the starting points.
            unfinished = [
                Task(block, options, start).unfinished(failure, len(blocks))
                for block, start in zip(blocks, starts, strict=True)
            ]
            parts = sorted(
                (p for p in reached if isinstance(p, Result)), key=lambda p: p.iterations
            )
            failure.result = join(unfinished + parts)
        raise failure


def solve(
    blocks: Sequence[Block],
    *,
    x0: Any = None,
    progress: Progress | None = None,
    peer_timeout: float | None = None,
    patience: float | None = None,
    **options: Any,
) -> Result:
    """Solve (Σ Sᵢ) x = Σ sᵢ on one local daemon for each block.

    The options are the command line's: `method`, `preconditioner`, `rtol`, `atol`,
    `max_iterations`, `reorthogonalize` and `rho`.
    """
    blocks = _check_blocks(blocks, None)
    with Swarm(len(blocks), peer_timeout=peer_timeout, patience=patience) as swarm:
        return swarm.solve(blocks, x0=x0, progress=progress, **options)


def launch(
    program: Callable[..., Coroutine[Any, Any, Any]],
    arguments: Mapping[str, Mapping[str, Any]],
    *,
    progress: Progress | None = None,
    peer_timeout: float | None = None,
    patience: float | None = None,
) -> dict[str, Any]:
    """Run `await program(agent, **arguments[name])` in one local daemon for each name.

    The daemons import `program`, so it must stand at the top level of a file. Arguments and
    return values are numbers, text, lists, dicts, arrays, blocks, QPs and results. A daemon
    that crashes is not restarted, as its program's state is gone.
    """
    where = locate_program(program)
    try:
        each = {name: dict(arguments[name]) for name in arguments}
    except (TypeError, ValueError):
        raise InputError(
            "launch takes a dict from each agent's name to a dict of its arguments, such as "
            '{"north": {"gain": 2}, "south": {"gain": 3}}.'
        ) from None
    names = list(each)
    _check_progress(progress)
    _check_count(len(names))
    _check_names(names)
    daemons = Daemons(names, _timeouts(len(names), peer_timeout, patience))
    try:
        daemons.start(range(len(names)), [None] * len(names))
        for k, name in enumerate(names):
            daemons.send(k, "run", where, each[name], k == 0 and bool(progress))
        answers, failure = _gather(daemons, 0, None, progress)
    finally:
        daemons.close()
    if failure:
        raise failure
    return {name: answers[k] for k, name in enumerate(names)}


def _gather(
    daemons: Daemons, number: int, restart: Callable[[int], None] | None, progress: Progress | None
) -> tuple[dict[int, Any], DcgError | None]:
    """Wait for every daemon's answer to one job, or for a failure and what is left of it."""
    answers: dict[int, Any] = {}
    failure: DcgError | None = None
    crashes: Counter[int] = Counter()

    def complete() -> bool:
        if len(answers) < len(daemons.names):
            return False
        # After a fault while finishing, daemons answer again. All must be of one attempt.
        return bool(failure) or not restart or len({a.solve_id for a in answers.values()}) == 1

    while not complete():
        event = daemons.next_event(LAST_WORDS_SECONDS if failure else None)
        if event is None:
            break
        k, (word, *details) = event
        if word == "status" and progress:
            progress(details[0])
        elif word == "answer" and details[0] == number:
            answer = details[1]
            if isinstance(answer, DcgError):
                failure = failure or answer
            answers[k] = answer
        elif word == "died":
            crashes[k] += 1
            if restart and not failure and crashes[k] <= MAX_RESTARTS:
                restart(k)
            else:
                answers.setdefault(k, None)
                failure = failure or _give_up(daemons, k, crashes[k])
    return answers, failure


def _give_up(daemons: Daemons, k: int, crashes: int) -> SwarmError:
    name, how_often = daemons.names[k], f" {crashes} times" if crashes > 1 else ""
    message = f"Lost {name}: its daemon died{how_often}; check that the machine has enough memory."
    for other in range(len(daemons.names)):
        daemons.send(other, "stop", message, name)
    return SwarmError(message, missing=[name])


def _timeouts(agents: int, peer_timeout: float | None, patience: float | None) -> Timeouts:
    """The defaults grow with the crowd: among 500 to a core, 20 ms of work takes ten seconds."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    usual, crowding = Timeouts(), max(1, agents / (DAEMONS_PER_CORE * cores))
    timeouts = {
        "peer_timeout": usual.peer_timeout * crowding if peer_timeout is None else peer_timeout,
        "patience": usual.patience * crowding if patience is None else patience,
    }
    return checked(Timeouts, timeouts)


def _check_count(agents: int) -> int:
    if not isinstance(agents, int | np.integer) or not 1 <= agents <= MAX_MEMBERS:
        raise InputError(f"A swarm has between 1 and {MAX_MEMBERS} agents, not {agents!r}.")
    return int(agents)


def _check_progress(progress: Progress | None) -> None:
    if progress and not callable(progress):
        raise InputError("progress must be a function that takes a status, such as print.")


def _check_names(names: list[str]) -> None:
    name, count = Counter(map(check_name, names)).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} blocks are named {name}. Give each agent its own name.")


def _check_blocks(given: Sequence[Block], agents: int | None) -> list[Block]:
    blocks = as_blocks(given, "solve")
    if agents not in (None, len(blocks)):
        raise InputError(f"The swarm has {agents} agents, but there are {len(blocks)} blocks.")
    if any(isinstance(block.S, LinearOperator) for block in blocks):
        raise InputError("A LinearOperator cannot be sent to a daemon. Use an Agent, or a matrix.")
    return blocks


def _check_start(x0: Any, blocks: list[Block]) -> Vector:
    start, unknowns = as_vector(x0, "x0"), max(block.size for block in blocks)
    if start.size != unknowns:
        raise InputError(f"x0 has {start.size} entries but the problem has {unknowns} unknowns.")
    return start
