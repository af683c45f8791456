"""The method for a smooth nonconvex problem."""
