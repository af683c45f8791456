"""One agent's part of a quadratic or linear program."""

import copy
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from dcg_net.errors import InputError
from dcg_net.net.codec import Portable
from dcg_net.optimize.problems import inputs
from dcg_net.optimize.problems.part import Part, PartData, common_fields, data_of, digest
from dcg_net.values.arrays import Indices, Matrix, Vector, as_symmetric, as_vector
from dcg_net.values.names import counted


@dataclass(frozen=True, eq=False)
class QPData(PartData):
    B: Matrix
    c: Vector
    J: Matrix
    """G's rows, and then F's."""
    e: Vector
    lower: Vector
    upper: Vector
    matrices: int
    """A digest of all the matrices and of the coupling."""
    constant: float = 0.0
    """Of the cost. It is reported, and no method or test depends on it."""
    D: Matrix = None
    """As it was given, since `L` does not give it back to the last bit."""
    linearized_at: Vector | None = None
    """If it is an NLP's convex model. Its constants are then remainders, which tell no sizes."""

    def row_limits(self) -> tuple[Vector, Vector]:
        lower, upper = inputs.check_limits(self.lower, self.upper, ("lower", "upper"))
        return np.concatenate([self.e, lower]), np.concatenate([self.e, upper])

    def row_name(self, row: int) -> tuple[str, int]:
        return ("G", row) if row < self.e.size else ("F", row - self.e.size)


class QP(Part[QPData], Portable):
    """One agent's part of a convex quadratic or linear program.

    The whole problem, with each constraint's multiplier in a `Solution`, is:

        minimize    Σ ½ xᵢᵀBᵢxᵢ + cᵢᵀxᵢ
        subject to  Gᵢxᵢ = eᵢ                  | kappa
                    lower ≤ Fᵢxᵢ ≤ upper       | z
                    lb ≤ xᵢ ≤ ub               | z_box
                    Σ Aᵢxᵢ + (Σ Dᵢ)λ = Σ bᵢ    | lam

    Matrices may be sparse, and one number may stand for all entries of a limit. A limit that is
    left out, or of magnitude 1e19 or more, is infinite. Anything else that is left out is zero.

    Parameters
    ----------
    B : array_like or sparse array, optional
        The cost's symmetric Hessian. Leave it out for a linear program.
    c : array_like, optional
        The cost's linear term.
    G, e : array_like, optional
        This agent's own equalities, Gx = e.
    A, b : array_like, optional
        This agent's terms of the coupling rows. The bᵢ are added up, so give each right-hand side
        at one agent only.
    D : array_like, optional
        This agent's negative semi-definite term of D, which softens the coupling. D = −I/μ turns it
        into the penalty ½μ‖Σ Aᵢxᵢ − b‖².
    indices : array_like of int, optional
        Which of the swarm's coupling rows those of `A`, `b` and `D` are. Without it, give all rows.
    lb, ub : array_like, optional
        The bounds of x.
    F, lower, upper : array_like, optional
        This agent's own inequalities, lower ≤ Fx ≤ upper. Equal limits make an equality.
    at_most : bool or array_like of bool, optional
        True, or a mask, for the coupling rows that are ≤. All holders of a row must say the same.
    shared : dict, optional
        From names to one or more positions in x. All agents that use a name get the same values
        there. Their costs are added up, and the tightest of their bounds hold.

    Attributes
    ----------
    variables : ndarray or None
        In a part that `split_qp` made, the positions of its x in the whole problem's.

    Examples
    --------
    >>> QP(B=[[1.0]], lb=0, ub=1.5, A=[[1.0]])
    <QP of 1 variable, 0 local and 1 coupling constraints>
    """

    variables: Indices | None = None

    def __init__(
        self,
        *,
        B: Any = None,
        c: Any = None,
        G: Any = None,
        e: Any = None,
        A: Any = None,
        b: Any = None,
        D: Any = None,
        indices: Any = None,
        lb: Any = None,
        ub: Any = None,
        F: Any = None,
        lower: Any = None,
        upper: Any = None,
        at_most: Any = None,
        shared: Any = None,
    ) -> None:
        if B is None:
            n = _length(c, {"G": G, "F": F, "A": A}, {"lb": lb, "ub": ub})
            B = sparse.csr_array((n, n))
        else:
            B = sparse.csr_array(as_symmetric(B, "B", symbol="B"))
            n, B = B.shape[0], sparse.csr_array(B / 2 + B.T / 2)
        if n == 0:
            raise InputError("B is empty. Give every agent at least one variable.")
        c = inputs.vector(c, "c", n)
        if G is None and e is not None and np.size(e):
            raise InputError("e needs G: they are the constraints Gx = e.")
        if F is None and any(side is not None and np.size(side) for side in (lower, upper)):
            raise InputError("lower and upper need F. Limits on x itself are lb and ub.")
        G, F = inputs.rows(G, "G", n), inputs.rows(F, "F", n)
        if F.shape[0] and lower is None and upper is None:
            raise InputError("F needs lower, upper or both: they are its rows' limits.")
        J, e = sparse.vstack([G, F], "csr"), inputs.vector(e, "e", G.shape[0])
        lower = inputs.limit(lower, "lower", F.shape[0])
        upper = inputs.limit(upper, "upper", F.shape[0])
        common = common_fields(n, (lb, ub), A, b, D, indices, at_most, shared)
        key = digest(B, J, common["coupling_digest"].to_bytes(8), common["structure"].to_bytes(8))
        D = None if D is None else sparse.csr_array(as_symmetric(D, "D", symbol="D"))
        super().__init__(
            QPData(**common, B=B, c=c, J=J, e=e, lower=lower, upper=upper, matrices=key, D=D)
        )

    def __repr__(self) -> str:
        data = self._data
        return (
            f"<QP of {counted(data.n, 'variable')}, {data.J.shape[0]} local and "
            f"{data.indices.size} coupling constraints>"
        )

    def with_vectors(
        self,
        *,
        c: Any = None,
        e: Any = None,
        b: Any = None,
        lb: Any = None,
        ub: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> "QP":
        """Return a QP with other vectors, without checking or copying the matrices again.

        A vector that is left out stays as it is.

        Parameters
        ----------
        c : array_like, optional
            The cost's linear term.
        e : array_like, optional
            The right-hand side of Gx = e.
        b : array_like, optional
            This agent's term of the coupling rows' right-hand side. It must be zero in the rows
            that this agent does not hold.
        lb, ub : array_like, optional
            The bounds of x.
        lower, upper : array_like, optional
            The limits of Fx.

        Returns
        -------
        QP
            A part that shares this one's matrices.
        """
        data, other = self._data, copy.copy(self)
        given = {"c": c, "e": e, "lb": lb, "ub": ub, "lower": lower, "upper": upper}
        changes: dict[str, Any] = {}
        for name, value in given.items():
            if value is not None:
                check = inputs.vector if name in "ce" else inputs.limit
                changes[name] = check(value, name, getattr(data, name).size)
        if b is not None:
            b = inputs.vector(b, "b", data.height)
            if np.delete(b, data.rows).any():
                raise InputError(
                    "b is not zero in a row that this agent does not hold. "
                    "Give `indices` to the QP, with that row among them."
                )
            changes["b"] = b[data.rows]
        other._data = replace(data, **changes)
        return other

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this part to a file that `QP.load` and the commands read.

        Parameters
        ----------
        path : str or path
            NAME.npz or NAME.mat. On the command line, NAME will name the part's agent.

        Examples
        --------
        >>> QP(B=[[2.0]], lb=0, A=[[1.0]], b=[3.0]).save("coal.npz")
        >>> QP.load("coal.npz")
        <QP of 1 variable, 0 local and 1 coupling constraints>
        """
        from dcg_net.files.parts import write_part_file

        write_part_file(path, arguments_of(self._data) | {"variables": self.variables})

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "QP":
        """Read a part file. Nothing in it is unpickled or run.

        Parameters
        ----------
        path : str or path
            A .npz or .mat file from `save`, or any with arrays that are named as the arguments of
            `QP`. Positions count from 0 in a .npz, and from 1 in a .mat.

        Returns
        -------
        QP
            Equal to the one that was saved, bit for bit.

        Raises
        ------
        InputError
            If the file is damaged, or holds an array under any other name.
        """
        from dcg_net.files.parts import read_part_file

        return read_part_file(path, from_arguments)

    def _attributes(self) -> dict[str, Any]:
        """A subclass's own attributes do not reach a daemon."""
        return {"variables": self.variables, "_data": self._data}


def with_constant(qp: QP, constant: float) -> QP:
    """Return the same QP with a constant term in its cost, as a modeling language has it."""
    other = copy.copy(qp)
    other._data = replace(qp._data, constant=float(constant))
    return other


def arguments_of(data: QPData) -> dict[str, Any]:
    """Return the arguments from which `from_arguments` makes the same part again."""
    if data.row_labels:
        raise InputError("Files and jobs number their coupling rows. Give indices, not names.")
    held = sparse.eye_array(data.height, format="csr")[data.rows]
    b, at_most = np.zeros(data.height), np.zeros(data.height, bool)
    b[data.rows], at_most[data.rows] = data.b, data.at_most
    is_idle = np.diff(data.A.indptr) + np.diff(data.L.indptr) + (data.b != 0) == 0
    return {
        **{
            name: getattr(data, name) for name in ("B", "c", "e", "lower", "upper", "lb", "ub", "D")
        },
        "G": data.J[: data.e.size],
        "F": data.J[data.e.size :],
        "A": held.T @ data.A,
        "b": b,
        "at_most": at_most,
        "indices": None if data.has_all_rows else data.indices,
        "held": data.rows[is_idle] if data.has_all_rows else None,
        "shared": {inputs.name_of(label): where for label, where in data.shared.items()},
    }


def from_arguments(
    variables: Indices | None = None, held: Indices | None = None, **given: Any
) -> QP:
    """`held` lists coupling rows that the part holds although `with_vectors` has left them zero."""
    qp = QP(**given)
    n, height = data_of(qp).n, data_of(qp).height
    if held is not None:
        if held.max() >= height:
            raise InputError(f"held lists a row that A, with {counted(height, 'row')}, lacks.")
        b = inputs.vector(given.pop("b", None), "b", height)
        marked = np.where(np.isin(np.arange(height), held), 1.0, b)
        qp = QP(**given, b=marked).with_vectors(b=b)
    if variables is not None and variables.size != n:
        raise InputError(f"variables has {variables.size} entries but x has {n}. They must agree.")
    qp.variables = variables
    return qp


def _length(c: Any, matrices: dict[str, Any], bounds: dict[str, Any]) -> int:
    """Of x, when there is no B to tell."""
    if c is not None:
        return as_vector(c, "c").size
    lengths = [inputs.rows(M, what, None).shape[1] for what, M in matrices.items()]
    lengths += [inputs.limit(v, what, None).size for what, v in bounds.items() if v is not None]
    if not any(lengths):
        raise InputError("Nothing says how many variables this QP has. Give B or c.")
    return int(next(filter(None, lengths[:3]), max(lengths)))
