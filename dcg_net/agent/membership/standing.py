"""An agent's standing in the swarm, and every way in which that changes.

A daemon that has just started cannot tell a new swarm from a running one. If it meets a daemon that
does not fit, a new swarm must end with the cause, and a running one must go on. So it doubts for a
moment, and begins no job, in case a member of a running swarm finds it.
"""

from enum import Enum, auto


class Standing(Enum):
    FORMING = auto()
    DOUBTING = auto()
    RETURNING = auto()
    """The swarm has begun a job, but not yet with this daemon."""
    SETTLED = auto()
    OUTSIDE = auto()
    """It is no member: a newcomer, or one that has been let go or dropped."""
    REFUSED = auto()
    """It came back changed. The others wait on for the agent that they began with."""
    FAILED = auto()
    """It can never take part."""
    LEAVING = auto()
    CLOSED = auto()


class Trigger(Enum):
    MISFIT = auto()
    """It has met a daemon with another idea of the swarm's size."""
    DOUBT_STAYS = auto()
    HEARD_FAILURE = auto()
    """Another daemon says that the swarm cannot form."""
    HEARD_FORMED = auto()
    CONFLICT = auto()
    """Gossip shows a twin of this daemon, or no room for it."""
    AGREED = auto()
    REFUSED = auto()
    LET_IN = auto()
    LEFT_OUT = auto()
    LEAVE = auto()
    CLOSE = auto()


_S, _T = Standing, Trigger
_LIVE = {
    _T.CONFLICT: _S.FAILED,
    _T.AGREED: _S.SETTLED,
    _T.REFUSED: _S.REFUSED,
    _T.LEFT_OUT: _S.OUTSIDE,
    _T.LEAVE: _S.LEAVING,
    _T.CLOSE: _S.CLOSED,
}
_NEW = {**_LIVE, _T.HEARD_FAILURE: _S.FAILED, _T.HEARD_FORMED: _S.RETURNING}

TRANSITIONS: dict[Standing, dict[Trigger, Standing]] = {
    _S.FORMING: {**_NEW, _T.MISFIT: _S.DOUBTING},
    _S.DOUBTING: {**_NEW, _T.DOUBT_STAYS: _S.FAILED},
    _S.RETURNING: _LIVE,
    _S.SETTLED: _LIVE,
    _S.OUTSIDE: {
        _T.LET_IN: _S.RETURNING,
        _T.CONFLICT: _S.FAILED,
        _T.LEAVE: _S.LEAVING,
        _T.CLOSE: _S.CLOSED,
    },
    _S.REFUSED: {
        _T.CONFLICT: _S.FAILED,
        _T.AGREED: _S.SETTLED,
        _T.LEFT_OUT: _S.OUTSIDE,
        _T.CLOSE: _S.CLOSED,
    },
    _S.FAILED: {_T.LEAVE: _S.LEAVING, _T.CLOSE: _S.CLOSED},
    _S.LEAVING: {_T.CLOSE: _S.CLOSED},
    _S.CLOSED: {},
}
"""A turn that is not listed changes nothing."""
