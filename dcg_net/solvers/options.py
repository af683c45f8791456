"""The solver options, on which every agent of a swarm must agree."""

from typing import Annotated, ClassVar, Literal, TypeAlias, TypedDict

from pydantic import BaseModel, ConfigDict, Field

Method: TypeAlias = Literal["cg", "cg-classic", "admm"]
PreconditionerName: TypeAlias = Literal["auto", "none", "jacobi", "block", "schwarz", "tree"]


class SolverKeywords(TypedDict, total=False):
    """The solver options, as keyword arguments. Every agent of a swarm must give the same.

    Attributes
    ----------
    method : {"cg", "cg-classic", "admm"}, default "cg"
        Conjugate gradients with one global sum an iteration, the paper's form with two, or ADMM.
    preconditioner : {"auto", "none", "jacobi", "block", "schwarz", "tree"}, default "auto"
        "auto" chooses from the blocks and the spanning tree. ADMM uses none.
    rtol : float, default 1e-8
        A solve has converged once ‖Sx − s‖₂ ≤ max(rtol·‖s‖₂, atol) for the x that is returned.
    atol : float, default 0
        The absolute tolerance in that test.
    max_iterations : int or None, default None
        None allows 40 times the number of unknowns, and at least 20,000.
    reorthogonalize : bool, default False
        Keep CG's residuals orthogonal, at the price of storing them all.
    rho : float or None, default None
        ADMM's penalty. None takes it from the blocks.
    relay : int or "all", default 0
        The most indices that a link of the tree may carry beyond those that its ends share.
        "all" allows as many as an exact elimination needs.
    """

    method: Method
    preconditioner: PreconditionerName
    rtol: float
    atol: float
    max_iterations: int | None
    reorthogonalize: bool
    rho: float | None
    relay: int | Literal["all"]


class SolverOptions(BaseModel):
    """The options of `SolverKeywords`, checked and with their defaults filled in."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: Method = "cg"
    preconditioner: PreconditionerName = "auto"
    rtol: float = Field(default=1e-8, ge=0)
    atol: float = Field(default=0.0, ge=0)
    max_iterations: int | None = Field(default=None, ge=0, lt=2**53)
    reorthogonalize: bool = False
    rho: float | None = Field(default=None, gt=0)
    relay: Annotated[int, Field(ge=0, lt=2**53)] | Literal["all"] = 0

    misplaced: ClassVar[dict[str, str]] = dict.fromkeys(
        ("peer_timeout", "patience"), "holds for every solve. Give it to Swarm(...) or Agent(...)."
    )
    """What `checked` says of these options, which belong elsewhere."""

    def allows_relay(self, indices: int) -> bool:
        return self.relay == "all" or indices <= self.relay

    def iteration_limit(self, unknowns: int) -> int:
        return max(20_000, 40 * unknowns) if self.max_iterations is None else self.max_iterations

    def resolve(self, automatic: str) -> str:
        """The preconditioner that runs, given the one that `auto` would pick for `cg`."""
        if self.method == "admm":
            return "none"
        if self.preconditioner == "auto":
            return automatic if self.method == "cg" else "none"
        return self.preconditioner
