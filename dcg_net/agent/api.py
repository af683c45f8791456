"""The public `Agent`: its arguments and its calls."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, Unpack

from dcg_net.agent.counted import always_counted, counted_with_a_step
from dcg_net.agent.embedded import Caller, EmbeddedNode, adopt
from dcg_net.agent.node import Node
from dcg_net.agent.settings import AgentSettings
from dcg_net.problem.block import Block
from dcg_net.solvers.options import SolverKeywords
from dcg_net.solvers.result import Result
from dcg_net.values.arrays import Vector
from dcg_net.values.checked import checked
from dcg_net.values.names import as_names


class Agent(EmbeddedNode):
    """One member of a swarm, inside your own process. Use it in `async with`, or `with` and `run`.

    Every agent of the swarm must make the same calls in the same order, one at a time. In a loop,
    give each call its `step`.

    Links, spanning tree and factorizations are kept from call to call. The network runs on a thread
    of its own, so your code may block between calls without being taken for lost. An exception that
    leaves the `with` block ends the other agents' calls too, with this agent's name.

    Parameters
    ----------
    name : str
        This agent's name, which no other agent of the swarm has.
    agents : int, optional
        The number of agents. A newcomer to a running swarm leaves it out, and calls `regroup`.
    listen : str, default "127.0.0.1:0"
        HOST:PORT, where port 0 takes a free one. Beyond loopback it needs `tls` or `insecure`.
    join : str or sequence of str, optional
        Addresses of other agents. One that answers is enough, and the first agent needs none.
    advertise : str, optional
        HOST:PORT at which neighbors connect to this agent, if not at `listen`.
    swarm : str, default "default"
        The swarm's name, which keeps swarms apart.
    tls : str or path, optional
        This agent's folder of certificates, as `dcg-net certs` writes it.
    insecure : bool, default False
        Allow listening beyond loopback without TLS, on a network that you trust.
    peer_timeout : float, default 10
        Seconds of silence after which a peer counts as lost.
    patience : float, default 60
        Seconds to wait for the swarm to form, for another agent's call, or for a lost agent.

    Examples
    --------
    >>> async with Agent("south", 2, join="127.0.0.1:7001") as agent:
    ...     result = await agent.solve(block, step=1, deadline=0.5)
    """

    def __init__(
        self,
        name: str,
        agents: int | None = None,
        listen: str = "127.0.0.1:0",
        join: str | Sequence[str] = (),
        *,
        advertise: str | None = None,
        swarm: str = "default",
        tls: str | os.PathLike[str] | None = None,
        insecure: bool = False,
        peer_timeout: float = 10.0,
        patience: float = 60.0,
    ) -> None:
        arguments = locals()
        super().__init__(
            checked(AgentSettings, {k: arguments[k] for k in AgentSettings.model_fields})
        )

    @always_counted
    async def solve(
        self,
        block: Block,
        *,
        x0: Any = None,
        step: int | None = None,
        deadline: float | None = None,
        **options: Unpack[SolverKeywords],
    ) -> Result:
        """Solve (Σ Sᵢ) x = Σ sᵢ together with the other agents, each of which gives its own block.

        Parameters
        ----------
        block : Block
            This agent's Sᵢ and sᵢ.
        x0 : array_like, optional
            The starting point, in the order of the block's indices. The default is zero.
        step : int, optional
            The loop's step, which never decreases. Calls pair only within one step.
        deadline : float, optional
            Seconds from the call. The earliest of the agents' deadlines holds for all.
        **options
            The solver options of `SolverKeywords`, such as `rtol` and `relay`.

        Returns
        -------
        Result
            Its `x` is in the order of the block's indices. Check `converged`.

        Raises
        ------
        InputError
            If the input is unusable, here or at another agent.
        SwarmError
            If an agent is lost or does not come. A `StepMissed` if the call is too late for its
            step.
        """
        return await Caller(self, step, deadline).solve(block, x0=x0, **options)

    @always_counted
    async def sum(
        self, values: Any, *, step: int | None = None, deadline: float | None = None
    ) -> Vector:
        """Add a few numbers up over the whole swarm.

        Parameters
        ----------
        values : array_like
            This agent's terms, in the same shape at all agents.
        step : int, optional
            The loop's step, which never decreases. Calls pair only within one step.
        deadline : float, optional
            Seconds from the call, after which it raises `SwarmError`. There is no partial answer.

        Returns
        -------
        ndarray
            The sums, with the same bits at every agent.
        """
        return await Caller(self, step, deadline).sum(values)

    @always_counted
    async def share(
        self, indices: Any, values: Any, *, step: int | None = None, deadline: float | None = None
    ) -> Vector:
        """Add each entry up over the agents that hold its index.

        Parameters
        ----------
        indices : array_like of int
            The global indices that this agent holds.
        values : array_like
            This agent's term for each of them.
        step : int, optional
            The loop's step, which never decreases. Calls pair only within one step.
        deadline : float, optional
            Seconds from the call, after which it raises `SwarmError`. There is no partial answer.

        Returns
        -------
        ndarray
            The sums, in the order of `indices`, with the same bits at every holder.
        """
        return await Caller(self, step, deadline).share(indices, values)

    @counted_with_a_step
    async def regroup(
        self,
        without: str | Iterable[str] = (),
        *,
        step: int | None = None,
        deadline: float | None = None,
    ) -> list[str]:
        """Admit the newcomers that wait, and drop every member that any caller names.

        All agents make this call, newcomers too.

        Parameters
        ----------
        without : str or iterable of str, optional
            The members to drop. An agent leaves by giving its own name. A dead one is dropped if
            more than half of the members make the call.
        step : int, optional
            The loop's step, which never decreases. Calls pair only within one step.
        deadline : float, optional
            Seconds from the call, after which it raises `SwarmError`.

        Returns
        -------
        list of str
            The sorted names of the new members.
        """
        return await Caller(self, step, deadline).regroup(as_names(without, "without"))


def attach(node: Node) -> Agent:
    """An Agent for another thread's use of a node that runs on this one."""
    agent = Agent(**node.settings.model_dump())
    adopt(agent, node)
    return agent
