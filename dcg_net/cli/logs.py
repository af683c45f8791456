"""Standard error: a command's warnings, and a daemon's log as text or as JSON lines."""

import json
import logging
import sys
from datetime import UTC, datetime


def printable(text: str) -> str:
    """Peers and clients supply some text, and must not be able to forge a line with it."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class _Handler(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "agent": getattr(record, "agent", ""),
            "message": record.getMessage(),
        }
        text = printable(entry["message"])
        line = f"{entry['time']} {entry['level']:7} {entry['agent']}: {text}"
        try:  # looked up now, since a progress bar puts its own stream in place
            sys.stderr.write(f"{json.dumps(entry) if self._as_json else line}\n")
            sys.stderr.flush()
        except OSError:
            self.handleError(record)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


def warn(text: str) -> None:
    print(f"dcg-net: warning: {text}", file=sys.stderr)


def show_warnings() -> None:
    """The library's own, until `log_to_stderr` takes over."""
    logging.getLogger("dcg_net").handlers = [_Warnings(logging.WARNING)]


def log_to_stderr(log_format: str = "text", level: str = "info") -> None:
    logger = logging.getLogger("dcg_net")
    logger.handlers, logger.propagate = [_Handler(log_format == "json")], False
    logger.setLevel(level.upper())
