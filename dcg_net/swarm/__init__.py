"""The local launcher: it starts daemons and gathers results, and takes no part in a solve."""
