import pytest

from tests.agent.calls import trio
from tests.agent.servers import served, serving  # noqa: F401


@pytest.fixture
async def swarm():
    async with trio() as started:
        yield started
