"""Running a program of the user's in each local daemon."""

from collections.abc import Callable, Coroutine, Mapping
from typing import Any

from dcg_net.agent.daemon import Progress
from dcg_net.errors import InputError
from dcg_net.swarm.answers import gather_answers
from dcg_net.swarm.arguments import check_count, check_names, check_progress, local_timeouts
from dcg_net.swarm.daemons import Daemons
from dcg_net.swarm.program import locate_program


def launch(
    program: Callable[..., Coroutine[Any, Any, Any]],
    arguments: Mapping[str, Mapping[str, Any]],
    *,
    progress: Progress | None = None,
    peer_timeout: float | None = None,
    patience: float | None = None,
) -> dict[str, Any]:
    """Run `await program(agent, **arguments[name])` in one local daemon for each name.

    It lets you try code that is written for an `Agent` on one machine. A daemon that crashes is not
    restarted, as its program's state is gone.

    Parameters
    ----------
    program : async function
        The daemons import it, so it must stand at the top level of a file, and a script needs a
        `__main__` guard. They do not see globals that are set under that guard.
    arguments : dict
        From each agent's name to a dict of its program's arguments. These and the return values may
        be numbers, text, lists, dicts, arrays, and a `Block`, `Result`, `QP`, `Solution`, `Plan` or
        `Estimate`.
    progress : callable, optional
        Called ten times a second with one daemon's status, as in `dcg-net status --json`.
    peer_timeout : float, optional
        Seconds of silence after which a daemon counts as lost. The default is 10, and grows in
        proportion beyond 50 daemons a core.
    patience : float, optional
        Seconds to wait for the swarm to form, or for a lost daemon to return. The default is
        60, and grows likewise.

    Returns
    -------
    dict
        What each agent's program returned, by name.

    Examples
    --------
    >>> async def total(agent, load):
    ...     return float(await agent.sum(load))
    >>> if __name__ == "__main__":
    ...     print(launch(total, {"north": {"load": 2}, "south": {"load": 3}}))
    {'north': 5.0, 'south': 5.0}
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
    check_progress(progress)
    check_count(len(names))
    check_names(names)
    daemons = Daemons(names, local_timeouts(len(names), peer_timeout, patience))
    try:
        daemons.start(range(len(names)), [None] * len(names))
        for k, name in enumerate(names):
            daemons.send(k, "run", where, each[name], k == 0 and bool(progress))
        answers, failure = gather_answers(daemons, 0, None, progress)
    finally:
        daemons.close()
    if failure:
        raise failure
    return {name: answers[k] for k, name in enumerate(names)}
