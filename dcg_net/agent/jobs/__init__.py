"""One call's life: its place in the order, agreement, patience, deadline, finish."""
