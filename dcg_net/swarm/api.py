"""Solving on local daemons, one process for each block."""

import logging
import time
from collections.abc import Sequence
from typing import Any, Self, Unpack

from scipy.sparse.linalg import LinearOperator

from dcg_net.agent.daemon import Progress
from dcg_net.errors import InputError, SwarmError
from dcg_net.problem.block import Block, as_blocks, block_state, matrix_digest
from dcg_net.problem.doubts import doubt
from dcg_net.solvers.options import SolverKeywords, SolverOptions
from dcg_net.solvers.result import Result, join
from dcg_net.solvers.task import Task
from dcg_net.solvers.verdict import SolveStats, build_result, unfinished
from dcg_net.swarm.answers import call_off, gather_answers
from dcg_net.swarm.arguments import check_count, check_names, check_progress, local_timeouts
from dcg_net.swarm.daemons import Daemons
from dcg_net.values.arrays import Vector, as_vector
from dcg_net.values.checked import checked
from dcg_net.values.names import numbered
from dcg_net.values.timing import as_deadline


class Swarm:
    """Local daemons that stay up for many solves, for use with `with`.

    They start with the first solve. Links and tree are kept while the index sets stay the same,
    and factorizations while every S does. After a `SwarmError`, the next solve starts new daemons.
    """

    def __init__(
        self, agents: int, *, peer_timeout: float | None = None, patience: float | None = None
    ) -> None:
        self._agents = check_count(agents)
        self._timeouts = local_timeouts(agents, peer_timeout, patience)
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
        deadline: float | None = None,
        progress: Progress | None = None,
        **options: Unpack[SolverKeywords],
    ) -> Result:
        """Solve from `x0`, a whole vector. `progress` is called now and then with a status.

        `deadline` is in seconds from the call, or if the daemons must start first, from then.
        """
        began = time.monotonic()
        blocks = _check_blocks(blocks, self._agents)
        settings, deadline = checked(SolverOptions, options), as_deadline(deadline)
        check_progress(progress)
        start = None if x0 is None else _check_start(x0, blocks)
        try:
            since = began
            if self._start_daemons(blocks) and deadline is not None:
                self._meet()
                since = time.monotonic()
            due = None if deadline is None else (deadline, since)
            parts = self._solve(blocks, start, settings, due, progress)
        except BaseException:
            self.close()
            raise
        return join(parts, [block.indices for block in blocks], time.monotonic() - began)

    def _start_daemons(self, blocks: list[Block]) -> bool:
        """Unless they run. Says whether they had to be started."""
        given = [block.name for block in blocks]
        if fresh := self._daemons is None or given != self._given_names:
            names = [name or k for name, k in zip(given, numbered(len(given)), strict=True)]
            check_names(names)
            if warning := doubt(blocks, names):
                logging.getLogger("dcg_net").warning("%s", warning)
            self.close()
            self._daemons, self._given_names = Daemons(names, self._timeouts), given
            self._daemons.start(range(len(names)), [block.indices for block in blocks])
        return fresh

    def _meet(self) -> None:
        """Wait until the daemons have found one another."""
        assert self._daemons is not None
        self._number += 1
        for k in range(self._agents):
            self._daemons.send(k, "meet", self._number)
        if failure := gather_answers(self._daemons, self._number, None, None)[1]:
            raise failure

    def _solve(
        self,
        blocks: list[Block],
        x0: Vector | None,
        options: SolverOptions,
        due: tuple[float, float] | None,
        progress: Progress | None,
    ) -> list[Result]:
        daemons, settings = self._daemons, options.model_dump(exclude_defaults=True)
        assert daemons is not None
        self._number += 1
        starts = [None if x0 is None else x0[block.indices] for block in blocks]

        def order(k: int) -> None:
            block, matrix = blocks[k], (matrix_digest(blocks[k]), blocks[k].size)
            data = block.s if self._matrices.get(k) == matrix else block_state(block)
            self._matrices[k] = matrix
            first = k == 0
            roles = first, first and bool(progress)
            daemons.send(k, "solve", self._number, data, starts[k], settings, due, *roles)

        def restart(k: int) -> None:
            del self._matrices[k]
            daemons.start([k], [block.indices for block in blocks])
            order(k)

        for k in range(len(blocks)):
            order(k)

        def salvage(answers: dict[int, Any], failure: SwarmError) -> Result:
            tasks = [Task(block, options, x) for block, x in zip(blocks, starts, strict=True)]
            return _salvage(tasks, answers, failure)

        try:
            answers, failure = gather_answers(daemons, self._number, restart, progress)
        except KeyboardInterrupt as interrupt:
            # An attribute and no subclass, which would change how the interpreter exits.
            vars(interrupt)["result"] = salvage(*call_off(daemons, self._number))
            raise
        if failure is None:
            return [answers[k] for k in range(len(blocks))]
        if isinstance(failure, SwarmError):
            failure.result = salvage(answers, failure)
        raise failure


def _salvage(tasks: list[Task], answers: dict[int, Any], failure: SwarmError) -> Result:
    """The furthest iterate that the daemons have left, and elsewhere the starting point."""
    account = SolveStats(len(tasks))
    parts = [(build_result(t, unfinished(t, failure), account), t.block.indices) for t in tasks]
    for k, answer in answers.items():
        if isinstance(reached := getattr(answer, "result", answer), Result):
            parts.append((reached, tasks[k].block.indices))
    parts.sort(key=lambda part: part[0].iterations)  # later parts overwrite earlier ones
    return join([result for result, _ in parts], [indices for _, indices in parts])


def solve(
    blocks: Sequence[Block],
    *,
    x0: Any = None,
    deadline: float | None = None,
    progress: Progress | None = None,
    peer_timeout: float | None = None,
    patience: float | None = None,
    **options: Unpack[SolverKeywords],
) -> Result:
    """Solve (Σ Sᵢ) x = Σ sᵢ on one local daemon for each block.

    The options are the command line's: `method`, `preconditioner`, `rtol`, `atol`,
    `max_iterations`, `reorthogonalize`, `rho` and `relay`.
    """
    blocks = _check_blocks(blocks, None)
    with Swarm(len(blocks), peer_timeout=peer_timeout, patience=patience) as swarm:
        return swarm.solve(blocks, x0=x0, deadline=deadline, progress=progress, **options)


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
