"""Newton's system: its fixed pattern, each agent's factor, and the swarm's solve."""
