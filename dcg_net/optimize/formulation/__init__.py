"""From the agents' parts to the standard form that the methods solve."""
