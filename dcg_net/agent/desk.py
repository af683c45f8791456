"""Where a daemon answers its clients, `status` and `submit`."""

from collections.abc import Callable
from typing import Any

from dcg_net.net import codec
from dcg_net.net.connection import Connection
from dcg_net.net.messages import Parcel, Request

ANSWER_SECONDS = 30.0
"""How long a client may take to read its answer."""


class Desk:
    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        self.take_job: Callable[[Connection], None] | None = None
        self._status = status

    def serve(self, connection: Connection, request: Request) -> None:
        if request.wants == "status":
            answer(connection, self._status())
        elif self.take_job:
            self.take_job(connection)
        else:
            reason = "it takes no jobs; start it with --serve"
            connection.refuse("it submitted a job", reason, final=True)


def answer(connection: Connection, value: Any) -> None:
    connection.send(Parcel(content=codec.pack(value)).frame())
    connection.close(ANSWER_SECONDS)
