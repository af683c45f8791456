"""A direct solve, with the spanning tree as its elimination tree."""
