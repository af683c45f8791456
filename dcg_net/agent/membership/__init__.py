"""Who is in the swarm: forming, loss, farewell, and what members tell of themselves."""
