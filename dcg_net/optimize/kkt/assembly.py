"""From an agent's Hessian and Jacobian to its KKT matrix, with the symbolic work done once."""

import numpy as np

from dcg_net.optimize.formulation.standard_form import StandardForm
from dcg_net.optimize.kkt.pattern import KKTMatrix, Pattern
from dcg_net.values.arrays import Indices, Matrix


class Assembly:
    """Keeps the pattern, and where each entry of H and J goes in it, while theirs stay the same."""

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self._kept: tuple[list[Indices], Pattern, Indices | None] | None = None

    def fits(self, H: Matrix, J: Matrix) -> bool:
        pairs = zip(self._kept[0], _structure(H, J), strict=True) if self._kept else None
        return bool(pairs) and all(a is b or np.array_equal(a, b) for a, b in pairs or ())

    def matrix(self, H: Matrix, J: Matrix) -> KKTMatrix:
        """A callback's zeros may come and go, so a pattern that grows gets the union."""
        form, kept = self.form, self._kept
        if not (kept and self.fits(H, J)):
            rows, columns = every = form.coordinates(H, J)
            pattern = kept[1] if kept else None
            if not pattern or pattern.positions(rows, columns) is None:
                if pattern:
                    every = np.append(rows, pattern.rows), np.append(columns, pattern.columns)
                pattern = Pattern(form.size, *every, form.layout.links.entries)
            kept = self._kept = _structure(H, J), pattern, pattern.positions(rows, columns)
        return KKTMatrix.from_entries(*kept[1:], form.entries(H, J))


def _structure(H: Matrix, J: Matrix) -> list[Indices]:
    return [H.indptr, H.indices, J.indptr, J.indices]
