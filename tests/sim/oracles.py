"""What must hold after any schedule. README.md says the same in words."""

import traceback

import numpy as np

from dcg_net.errors import InputError, SwarmError
from tests.problems import relative_residual
from tests.sim.plan import PATIENCE

MARGIN = 2.0


class Violation(AssertionError):
    pass


def require(condition, text):
    if not condition:
        raise Violation(text)


def require_no_hang(world):
    for error in world.loop.errors:
        raise Violation("exception: " + "".join(traceback.format_exception(error)))
    require(not world.hang, f"hang: {world.hang}")


def judge(world):
    """Raise a Violation, or return how it ended: converged, stopped or left behind."""
    require_no_hang(world)
    for job in range(len(world.plan.jobs)):
        _check_answers(world, job)
    lives = [life for lives in world.lives.values() for life in lives]
    for life in lives:
        if life.changed:
            refusal = f"{life.process.name} is refused"
            refused = isinstance(life.error, InputError) and refusal in str(life.error)
            require(refused, f"not refused: {life.error}")
    failed = [life for life in lives if life.error and not life.changed and not life.crashed]
    if not failed:
        last = len(world.plan.jobs) - 1
        require(all(last in file for file in world.files.values()), "no answer: a file is missing")
        return "converged"
    for life in failed:
        require(isinstance(life.error, SwarmError), f"wrong error: {life.error}")
    if any(fault.seconds is None for _, fault in world.struck):
        _check_stop(world, failed)
        return "stopped"
    require(_left_behind(world, lives, failed), f"healed in vain: {failed[0].error}")
    return "left behind"


def _check_answers(world, job):
    """Every attempt's answer is right, and the agents return parts of the same one."""
    blocks, options = world.plan.jobs[job]
    kept = [file[job] for file in world.files.values() if job in file]
    returned = [
        lives[-1].results[job]
        for lives in world.lives.values()
        if job in lives[-1].results and not lives[-1].crashed
    ]
    for part in kept + returned:
        require(part.converged, f"not converged: {part.message}")
    if not returned and len({part.solve_id for part in kept}) != 1:
        return
    require(not returned or len(kept) == len(blocks), "returned early: an agent has no answer")
    x = np.zeros(max(block.size for block in blocks))
    for part in kept:
        x[part.indices] = part.x
    for part in kept + returned:
        require(part.x.tobytes() == x[part.indices].tobytes(), "differing copies")
    if len(kept) == len(blocks):
        residual = relative_residual(blocks, x)
        require(residual <= 1.001 * options.get("rtol", 1e-8), f"wrong answer: {residual}")


def _check_stop(world, failed):
    """A fault that stays: the survivors stop in time, with an iterate, and say who is missing."""
    struck = max(when + (fault.seconds or 0) for when, fault in world.struck)
    for life in failed:
        error = life.error
        late = life.ended - struck - world.plan.peer_timeout - PATIENCE - world.plan.stagger
        if world.plan.launched:  # its next job may have been handed out before the fault was felt
            late -= PATIENCE * (len(world.plan.jobs) > 1)
        require(late <= MARGIN, f"stopped late: by {late:.1f} s")
        require(not error.result.converged and np.isfinite(error.result.x).all(), "no iterate")
        if world.formed and len(world.struck) == 1 and not any(map(len, world.files.values())):
            require(error.status == "peer_lost", f"wrong status: {error}")
            require(error.missing, f"nobody named: {error}")
            require(world.lost <= set(error.missing), f"not named: {error}")


def _left_behind(world, lives, failed):
    """The one way to heal in vain: the news that the last job is finished has died out.

    Some daemon had exited for good with its answer, so every file holds a part of that answer.
    Those that fail were restarted or wait for one that was, or else
    a daemon crashed that had the news for them.
    """
    last = len(world.plan.jobs) - 1
    finished = [life for life in lives if last in life.results]
    left = {life.process.name for life in finished if life.exited}
    stranded = {
        life.process.name
        for life in failed
        if life.restarted and left & _ways(world, life.process.name)
    }
    return left and (
        any(life.crashed for life in finished)
        or all(stranded & {life.process.name, *life.error.missing} for life in failed)
    )


def _ways(world, name):
    """Those that it joins, and those that join it."""
    ways_in = world.ways_in
    return {*ways_in[name], *(other for other in ways_in if name in ways_in[other])}
