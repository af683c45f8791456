"""Whether a point is optimal, whichever method has found it."""
