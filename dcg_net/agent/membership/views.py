"""Which view a regroup proposes, given the members' votes."""

from collections.abc import Collection

from dcg_net.net.limits import MAX_FORMER, MAX_MEMBERS
from dcg_net.net.messages import Entry, View, Vote


def next_view(view: View, votes: Collection[Vote], without: set[str]) -> View:
    """Return `view` less the names in `without`, and with the newcomers that wait at any voter."""
    guests: dict[str, Entry] = {}
    for entry in (entry for vote in votes for entry in vote.guests):
        room = len(view.names) + len(guests) < MAX_MEMBERS
        if room and entry[0] not in without and entry[0] not in view.names:
            guests.setdefault(entry[0], entry)
    names = tuple(sorted(set(view.names) - without | guests.keys()))
    former = [name for name in view.former if name not in guests][-MAX_FORMER:]
    return View(
        number=view.number + 1,
        changed=view.changed if names == view.names else view.number + 1,
        names=names,
        admitted=tuple(guests.values()),
        former=(*former, *(name for name in view.names if name in without))[-MAX_MEMBERS:],
        next_call=max(vote.next_call for vote in votes if vote.attends),
    )
