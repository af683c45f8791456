"""The call `regroup`. It has no job, since a job needs every member.

Without a step it stands outside the order of calls, so that it pairs however far a fault has set
the agents' counts apart. It ends here alone: the others wait on, for this agent's next try.
"""

import asyncio
from dataclasses import dataclass
from typing import NamedTuple

from dcg_net.agent.jobs import absence
from dcg_net.agent.jobs.absence import Absences, as_error
from dcg_net.agent.jobs.conductor import Conductor
from dcg_net.agent.jobs.job import Call
from dcg_net.agent.jobs.order import Key
from dcg_net.agent.membership import events
from dcg_net.agent.membership.membership import Membership
from dcg_net.errors import DcgError, InputError
from dcg_net.net.messages import NO_STEP, Ballot
from dcg_net.values.names import listing


@dataclass(eq=False)
class _Open:
    call: Call
    without: frozenset[str]
    summons: bool
    outcome: asyncio.Future[list[str]]
    timer: asyncio.Handle | None = None
    latest: Ballot | None = None
    is_returning: bool = False
    """It is a newcomer's call, of a member that has restarted. The others may be past theirs."""


class _Untold(NamedTuple):
    """A view that came while the owner was in no `regroup`."""

    calls_made: int
    entered: bool
    decided: bool
    """Whether it was decided with this agent, or for it."""


class Regroup:
    def __init__(self, membership: Membership, jobs: Conductor, patience: float) -> None:
        self._membership, self._jobs, self._patience = membership, jobs, patience
        self._loop = asyncio.get_running_loop()
        self._open: _Open | None = None
        self._untold: _Untold | None = None
        membership.subscribe(self._handle)

    def begin(
        self, call: Call, without: frozenset[str], summons: bool = False
    ) -> asyncio.Future[list[str]]:
        """With `summons` a client asks, and the other daemons attend by themselves."""
        membership, roster = self._membership, self._membership.roster
        if self._open:
            raise InputError(f"{roster.own.name} is regrouping already. Wait for that to end.")
        if summons and not roster.agents:
            raise InputError(f"{roster.own.name} is no member. Ask a member to admit it.")
        self._check_names(without)
        opened, done = _Open(call, without, summons, self._loop.create_future()), False
        untold, self._untold = self._untold, None
        if untold and untold.calls_made == self._jobs.calls_made and not summons:
            call.step = None if untold.entered or not roster.agents else call.step
            opened.is_returning = untold.entered
            fits = call.step is None and without.isdisjoint(membership.names)
            done = untold.decided and fits and not membership.is_regrouping
        elif not roster.agents:
            call.step = None
        key = Key(NO_STEP, 0) if summons else self._jobs.open_call(call)
        self._open = opened
        opened.outcome.add_done_callback(lambda _: self.give_up(call))
        seconds, limit = self._patience, "--patience"
        if call.deadline is not None and call.deadline < seconds:
            seconds, limit = call.deadline, "--deadline"
        opened.timer = self._loop.call_later(seconds, self._run_out, seconds, limit)
        if membership.failure:
            self._end(as_error(membership.failure))
        elif done:
            self._end()
        elif not roster.agents:
            self._knock(opened)
        else:
            self._handle(events.Overtaken())
            if self._open:
                membership.spread_progress()
                membership.request_regroup(without, key[:2], summons)
        return opened.outcome

    def give_up(self, call: Call) -> None:
        if self._open and self._open.call is call:
            self._open.outcome.cancel()
            self._end()

    def close(self, why: str) -> None:
        name = self._membership.roster.own.name
        self._end(as_error(absence.peer_lost(f"{name} {why}.", [name])))

    def _check_names(self, without: frozenset[str]) -> None:
        roster = self._membership.roster
        if without and roster.knows_names:
            known = {*roster.names, *roster.present_view().former, *self._membership.waiting}
            if unknown := sorted(without - known):
                raise InputError(
                    f"No member is named {listing(unknown)}. They are {listing(roster.names)}."
                )

    def _knock(self, opened: _Open) -> None:
        """One that has not been told that it was dropped must not drop the others in turn."""
        dropped = self._jobs.take_drop_notice()
        if self._membership.roster.own.name in opened.without:
            self._membership.stay_out()
            self._end()
        elif dropped and opened.without:
            self._end(as_error(dropped))
        else:
            self._membership.request_join(tuple(sorted(opened.without)))

    def _end(self, error: DcgError | None = None) -> None:
        opened, self._open = self._open, None
        if opened is None:
            return
        if opened.timer:
            opened.timer.cancel()
        if not opened.outcome.done() and error:
            opened.outcome.set_exception(error)
        elif not opened.outcome.done():
            opened.outcome.set_result(self._membership.names)
        self._membership.withdraw_regroup()
        if self._membership.wants_to_join:
            self._membership.request_join(None)
        self._jobs.end_call(opened.call)
        self._membership.refresh()

    def _run_out(self, seconds: float, limit: str) -> None:
        membership, opened = self._membership, self._open
        assert opened is not None
        membership.end_doubt()
        if membership.roster.knows_names:
            stop = absence.shortfall(membership, opened.latest, opened.without, seconds, limit)
        else:
            stop = Absences().verdict(membership, seconds, limit)
        self._end(as_error(stop))

    def _handle(self, event: events.Event) -> None:
        opened, membership = self._open, self._membership
        if opened is None:
            if isinstance(event, events.Regrouped) and (event.attended or event.entered):
                self._untold = _Untold(self._jobs.calls_made, event.entered, event.in_step)
            elif isinstance(event, events.LeftOut):
                self._untold = _Untold(self._jobs.calls_made, False, event.let_go)
            return
        match event:
            case Ballot():
                opened.latest = event if event.serial > 1 or not opened.latest else opened.latest
                if event.refused:
                    self._end(as_error(absence.shortfall(membership, event, opened.without)))
                elif event.at_job and opened.is_returning and not opened.without:
                    self._end()
            case events.Regrouped(entered=True, in_step=False):
                opened.is_returning = True
                membership.request_regroup(opened.without, (NO_STEP, 0), summons=False)
            case events.Regrouped(view):
                # An earlier call's proposal may have had to go first.
                asked = opened.without.union(opened.latest.without if opened.latest else ())
                opened.latest = None
                if event.entered or (event.attended and asked.isdisjoint(view.names)):
                    self._end()
            case events.LeftOut(let_go=True):
                self._jobs.take_drop_notice()
                self._end()
            case events.LeftOut():
                opened.call.key = None
                self._membership.withdraw_regroup()
                if opened.summons:
                    self._end(as_error(absence.dropped(membership)))
                else:
                    self._knock(opened)
            case events.Overtaken() if (key := opened.call.key) and membership.reached:
                if key[:2] < membership.reached:
                    self._end(self._jobs.missed_step(key, membership.reached))
            case events.Failed(stop):
                self._end(as_error(stop))
