"""Standard error: a command's warnings, and a daemon's log as text or as JSON lines."""

import json
import logging
import sys
from datetime import UTC, datetime

from dcg_net.values.names import printable

MAX_LOGGED_CHARACTERS = 4000
"""Peers and clients supply some of a log's text, and must not be able to fill a disk with it."""


class _Handler(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "agent": getattr(record, "agent", ""),
            "message": _bounded(record.getMessage()),
        }
        line = printable(f"{entry['time']} {entry['level']:7} {entry['agent']}: {entry['message']}")
        try:  # looked up now, since a progress bar puts its own stream in place
            sys.stderr.write(f"{json.dumps(entry) if self._as_json else line}\n")
            sys.stderr.flush()
        except OSError:
            self.handleError(record)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


def _bounded(message: str) -> str:
    """Both ends are kept, since the cause and the remedy follow the text that is too long."""
    if len(message) <= MAX_LOGGED_CHARACTERS:
        return message
    half = MAX_LOGGED_CHARACTERS // 2
    return f"{message[:half]} ... {message[-half:]}"


def warn(text: str) -> None:
    tell(f"warning: {text}")


def tell(text: str) -> None:
    """A message keeps its lines, since it may hold a traceback."""
    print("dcg-net:", "\n".join(map(printable, text.split("\n"))), file=sys.stderr)


def show_warnings() -> None:
    """The library's own, until `log_to_stderr` takes over."""
    logging.getLogger("dcg_net").handlers = [_Warnings(logging.WARNING)]


def log_to_stderr(log_format: str = "text", level: str = "info") -> None:
    logger = logging.getLogger("dcg_net")
    logger.handlers, logger.propagate = [_Handler(log_format == "json")], False
    logger.setLevel(level.upper())
