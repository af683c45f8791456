"""A daemon that stays up: its queue of submitted jobs, and its clients."""
