"""Logs that name the agent."""

import asyncio
import logging

_QUIET_SECONDS = 30.0
_MAX_DISTINCT = 32


class Log(logging.LoggerAdapter[logging.Logger]):
    """A logger whose every record has an `agent` attribute."""

    def __init__(self, agent: str) -> None:
        super().__init__(logging.getLogger("dcg_net"), {"agent": agent})
        self._said: set[str] = set()
        self._forget_at = 0.0

    def seldom(self, text: str) -> None:
        """Warn of something that retries, or strangers, could repeat without end."""
        now = asyncio.get_running_loop().time()
        if now >= self._forget_at:
            self._said, self._forget_at = set(), now + _QUIET_SECONDS
        if text not in self._said and len(self._said) < _MAX_DISTINCT:
            self._said.add(text)
            self.warning("%s", text)
