import pytest

from tests.agent.servers import served  # noqa: F401
from tests.faults.swarms import Line


@pytest.fixture
def line(daemon, reserve, tmp_path):
    def make(agents, *options, **sizes):
        return Line(daemon, tmp_path, [reserve() for _ in range(agents)], *options, **sizes)

    return make
