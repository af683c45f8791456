"""Blocks and their checks, overlaps between them, and splitting an assembled matrix."""
