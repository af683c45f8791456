"""A daemon's status as Prometheus metrics."""

import asyncio
import contextlib
import ssl
from collections.abc import Iterator
from typing import Any, get_args

from dcg_net.agent.node import Node
from dcg_net.agent.status import Phase
from dcg_net.errors import InputError
from dcg_net.net.address import Address, describe

try:
    from prometheus_client import CollectorRegistry, start_http_server
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
except ImportError:
    raise InputError("--metrics needs an extra: pip install 'dcg-net[metrics]'") from None


@contextlib.contextmanager
def exporting(node: Node, where: str) -> Iterator[None]:
    """Serve metrics at `where`. Beyond loopback they get the same TLS as the links."""
    address, tls = Address.parse(where), node.settings.tls
    secure: dict[str, Any] = {}
    if tls and not address.is_loopback:
        secure = {
            "certfile": str(tls / "cert.pem"),
            "keyfile": str(tls / "key.pem"),
            "client_cafile": str(tls / "ca.pem"),
            "client_auth_required": True,
            "tls_min_version": ssl.TLSVersion.TLSv1_3,
        }
    elif not (address.is_loopback or node.settings.insecure):
        raise InputError(f"--metrics {address} lets other machines in. Pass --tls or --insecure.")
    registry = CollectorRegistry()
    registry.register(_Collector(node))
    try:
        server, _ = start_http_server(address.port, address.host, registry, **secure)
    except OSError as error:
        raise InputError(f"Cannot serve metrics on {address}: {describe(error)}.") from None
    node.log.info("Metrics on %s", Address(address.host, server.server_port))
    try:
        yield
    finally:
        server.server_close()


class _Collector:
    def __init__(self, node: Node) -> None:
        self._node, self._loop = node, asyncio.get_running_loop()

    def collect(self) -> Iterator[Metric]:
        async def read() -> dict[str, Any]:
            return self._node.status()

        status = asyncio.run_coroutine_threadsafe(read(), self._loop).result(10)
        name = status["name"]
        phase = GaugeMetricFamily("dcg_net_phase", "1 for the phase", labels=["agent", "phase"])
        for known in get_args(Phase):
            phase.add_metric([name, known], known == status["phase"])
        yield phase
        gauges = {key: len(status[key]) for key in ("members", "neighbors", "unreachable")}
        gauges |= {key: status[key] for key in ("epoch", "iteration", "residual_norm")}
        for kind, values in ((GaugeMetricFamily, gauges), (CounterMetricFamily, status["traffic"])):
            for key, value in values.items():
                if value is not None:
                    metric = kind(
                        f"dcg_net_{key}", f"{key}, as in dcg-net status", labels=["agent"]
                    )
                    metric.add_metric([name], value)
                    yield metric
