"""The metrics of solves and optimizations, as Prometheus's own parser reads them."""

import asyncio
import http.client

import pytest
from prometheus_client.parser import text_string_to_metric_families

from dcg_net import Block, InputError
from dcg_net.agent.metrics import exporting
from dcg_net.apps import NLP, QP, solve_nlp, solve_qp
from tests.agents import agents
from tests.daemons import WAIT


def scrape(address):
    """The values by name, followed by the labels other than the agent's."""
    connection = http.client.HTTPConnection(address, timeout=WAIT)
    connection.request("GET", "/metrics")
    families = text_string_to_metric_families(connection.getresponse().read().decode())
    connection.close()
    values = {}
    for sample in (sample for family in families for sample in family.samples):
        assert sample.labels.pop("agent") == "a0"
        key = " ".join([sample.name.removeprefix("dcg_net_"), *sample.labels.values()])
        values[key] = sample.value
    return values


async def test_the_metrics_follow_optimizations_and_solves(reserve):
    qp = QP(B=[[2.0, 0], [0, 2]], c=[-4, 0], ub=1.5, A=[[1.0, 1]], b=[2.0])
    async with agents(1) as (agent,):
        with exporting(agent._parts()[0], address := reserve()):
            values = await asyncio.to_thread(scrape, address)
            assert not values.keys() & {"newton_step", "computing_share"}
            stopped = await solve_qp(agent, qp, max_steps=1)
            solution = await solve_qp(agent, qp)
            values = await asyncio.to_thread(scrape, address)
            assert values["cost"] == pytest.approx(1.5**2 - 4 * 1.5 + 0.5**2)
            assert values["newton_step"] == solution.steps
            assert values["newton_steps_total"] == stopped.steps + solution.steps
            for key, residual in solution.residuals.items():
                assert values[f"kkt_residual {key}"] == residual
            assert 0 < values["computing_share"] <= 1
            seconds = values["computing_seconds_total"], values["job_seconds_total"]
            assert solution.seconds["computing"] < seconds[0] <= seconds[1]

            with pytest.raises(InputError):
                await solve_nlp(agent, NLP(x0=[0], cost=lambda x: float("nan"), gradient=abs))
            await agent.solve(Block([0], [[2]], [1]))
            await agent.sum([1])
            values = await asyncio.to_thread(scrape, address)
    assert "residual_norm" in values
    assert not values.keys() & {"newton_step", "cost", "kkt_residual dual"}
    assert {key: count for key, count in values.items() if key.startswith("jobs_total")} == {
        "jobs_total solve_qp max_iterations": 1,
        "jobs_total solve_qp converged": 1,
        "jobs_total solve_nlp bad_input": 1,
        "jobs_total solve converged": 1,
    }
