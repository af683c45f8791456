"""The numerical methods, written against `Collective`: no socket, clock or file."""
