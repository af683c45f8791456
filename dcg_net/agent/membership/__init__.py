"""Who is in the swarm: forming, loss, departures, and what members tell of themselves."""
