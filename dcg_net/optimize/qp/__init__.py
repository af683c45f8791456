"""The methods for a convex QP."""
