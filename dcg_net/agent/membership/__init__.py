"""Who is in the swarm, and whether a channel to them is ready.

The rest of the agent uses `membership.Membership` and listens to `events`. Behind those, each
module imports only from the rows below its own:

    link_handler    turns what the links report into changes of the state
    regrouping      installs a view that has been decided
    state           the roster, the standing, and the links that follow from them
    paxos           decides the next view
    joining, departures, neighborhood, bulletins, standing
"""
