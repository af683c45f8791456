"""A daemon's status as Prometheus metrics."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, get_args

from dcg_net.agent.metrics_port import serving
from dcg_net.agent.node import Node
from dcg_net.agent.status import Phase
from dcg_net.errors import InputError
from dcg_net.net.address import Address, describe

try:
    from prometheus_client import CollectorRegistry, make_wsgi_app
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
except ImportError:
    raise InputError("--metrics needs an extra: pip install 'dcg-net[metrics]'") from None


@contextlib.contextmanager
def exporting(node: Node, where: str) -> Iterator[None]:
    """Serve metrics at `where`. Beyond loopback they get the same TLS as the links."""
    address, settings = Address.parse(where), node.settings
    if not (address.is_loopback or settings.tls or settings.insecure):
        raise InputError(f"--metrics {address} lets other machines in. Pass --tls or --insecure.")
    credentials = None if address.is_loopback else settings.credentials()
    registry = CollectorRegistry()
    registry.register(_Collector(node))
    with contextlib.ExitStack() as stack:
        try:
            port = stack.enter_context(serving(make_wsgi_app(registry), address, credentials))
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"Cannot serve metrics on {address}: {describe(error)}. "
                "Choose another --metrics address."
            ) from None
        node.log.info("Metrics on %s", Address(address.host, port))
        yield


class _Collector:
    def __init__(self, node: Node) -> None:
        self._node = node

    def collect(self) -> Iterator[Metric]:
        status, meter = self._node.status(), self._node.meter
        gauge, counter = GaugeMetricFamily, CounterMetricFamily
        phases = {(known,): known == status["phase"] for known in get_args(Phase)}
        yield self._family(gauge, "phase", "1 for the phase", phases, "phase")
        gauges: dict[str, Any] = {
            key: len(status[key]) for key in ("members", "neighbors", "unreachable")
        }
        plain = "epoch", "iteration", "residual_norm", "newton_step", "cost"
        gauges |= {key: status[key] for key in plain}
        gauges["computing_share"] = (status["last_job"] or {}).get("computing_share")
        for kind, values in ((gauge, gauges), (counter, status["traffic"])):
            for key, value in values.items():
                if value is not None:
                    yield self._family(kind, key, f"{key}, as in dcg-net status", {(): value})
        residuals = {(key,): value for key, value in status["residuals"].items()}
        yield self._family(gauge, "kkt_residual", "Of the optimization", residuals, "residual")
        yield self._family(counter, "jobs", "Ended jobs", dict(meter.outcomes), "kind", "status")
        for key, what, total in (
            ("newton_steps", "Newton steps of ended optimizations", meter.newton_steps),
            ("job_seconds", "The time that ended jobs took", meter.seconds),
            ("computing_seconds", "What of that this agent spent computing", meter.computing),
        ):
            yield self._family(counter, key, what, {(): total})

    def _family(
        self,
        kind: type[GaugeMetricFamily | CounterMetricFamily],
        name: str,
        meaning: str,
        samples: Mapping[Any, float | None],
        *labels: str,
    ) -> Metric:
        """`samples` has the values by the tuple of their `labels`."""
        family = kind(f"dcg_net_{name}", meaning, labels=["agent", *labels])
        for texts, value in samples.items():
            if value is not None:
                family.add_metric([self._node.settings.name, *texts], value)
        return family
