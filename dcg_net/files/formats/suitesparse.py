"""The SuiteSparse collection keeps each matrix in a struct. Of any other struct nothing is read."""

PROBLEM = "Problem"
PROBLEM_FIELDS = ("A", "b")
"""They are handed on as variables of their own, named `Problem.A` and `Problem.b`."""
