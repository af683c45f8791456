"""Checks on the arrays, names and settings that users hand over."""
