"""The applications of the paper."""
