"""From why a job ends here to the `Stop` that tells the others, and from that to their error."""

from dcg_net.agent.agreement import Disagreement
from dcg_net.errors import DcgError, InputError, SwarmError
from dcg_net.net.messages import Stop

_MAX_CHARACTERS = 4096


def withdrawal(name: str, why: str | Exception, progressed: bool) -> Stop:
    if isinstance(why, InputError):
        named = isinstance(why, Disagreement) or str(why).startswith(f"{name}: ")
        return Stop(status="bad_input", message=_sendable(str(why) if named else f"{name}: {why}"))
    if isinstance(why, str):
        keep = ", with --x0 to keep its progress" if progressed else ""
        message = f"{name} {why}; start the solve again{keep}."
    else:
        message = f"{name} failed with {why!r}; its traceback shows where."
    return Stop(status="peer_lost", message=_sendable(message), missing=(name,))


def as_error(stop: Stop) -> DcgError:
    if stop.status == "bad_input":
        return InputError(stop.message)
    return SwarmError(stop.message, stop.status, stop.missing)


def _sendable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()[:_MAX_CHARACTERS]
