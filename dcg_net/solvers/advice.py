"""One sentence for each way in which a solve can end: the cause, and what to try."""

from collections.abc import Sequence

from dcg_net.solvers.options import SolverOptions
from dcg_net.solvers.preconditioners.factor import MAX_DENSE
from dcg_net.solvers.result import Status
from dcg_net.values.names import counted, duration, listing

SLOW = 10
"""From so many iterations on, a relay is worth mentioning."""

_ADVICE = {
    "converged": "Converged in {iterations}, to a relative residual of {relative}.",
    "max_iterations": "Stopped at the limit of {iterations} with a relative residual of "
    "{relative}; raise --max-iterations, or try {stronger}.",
    "deadline": "The deadline came after {iterations}, at a relative residual of {relative}; go "
    "on from this x with --x0, or allow more time.",
    "stagnated": "The relative residual stopped falling at {relative}, as rounding allows no more "
    "here; loosen --rtol, or rescale the problem.",
    "inconsistent": "S is singular and s is not in its range, so no x solves the system (the best "
    "found leaves a relative residual of {relative}); check s, or regularize S.",
    "indefinite": "S is not positive semi-definite, as this method needs; check the blocks' signs, "
    "or regularize S.",
}
_STRONGEST = "--method cg --preconditioner schwarz"
_ADMM_STALLED = (
    "The relative residual stopped falling at {relative}; try another --rho, a looser --rtol, "
    "or --method cg."
)


def advice(status: Status, method: str, preconditioner: str, steps: int, relative: float) -> str:
    stronger = "fewer agents" if preconditioner in ("schwarz", "tree") else _STRONGEST
    if method == "admm":
        stronger = f"another --rho, or {_STRONGEST}"
    stalled = (status, method) == ("stagnated", "admm")
    return (_ADMM_STALLED if stalled else _ADVICE[status]).format(
        iterations=counted(steps, "iteration"), relative=f"{relative:.2g}", stronger=stronger
    )


def relay_hint(options: SolverOptions, status: Status, steps: int, exact_relay: int) -> str:
    slow = status in ("max_iterations", "deadline") or (status == "converged" and steps >= SLOW)
    is_lacking = not options.allows_relay(exact_relay) and exact_relay <= MAX_DENSE
    if not (slow and is_lacking and options.resolve("tree") == "tree"):
        return ""
    return (
        f" With --relay {exact_relay} the elimination along the tree would be exact, and take "
        "about one iteration; agents then see entries that they do not hold."
    )


def slowest_hint(name: str, seconds: float, agents: int) -> str:
    """For the message of a deadline."""
    return f" The agent that computed longest is {name}, for {duration(seconds)}." * (agents > 1)


def row_warning(relative: float) -> str:
    return (
        f" Warning: with each row divided by its diagonal entry it is {relative:.2g}, so the rows "
        "with small entries may be unsolved; rescale the rows, or lower --rtol."
    )


def lighter(method: str, preconditioner: str, rows: int) -> str:
    """Return the advice for a set-up that ran out of memory."""
    what = "ADMM's factor" if method == "admm" else f"the {preconditioner} preconditioner"
    remedy = f"--preconditioner {'none' if preconditioner == 'jacobi' else 'jacobi'}"
    return (
        f"there is too little memory for {what} on its {counted(rows, 'row')}. Use "
        f"{'--method cg ' * (method == 'admm')}{remedy}, which is lighter, or more agents."
    )


def admm_not_definite(agents: Sequence[str], rho: float) -> str:
    return (
        f"ADMM needs Sᵢ + ρI to be positive definite, and at {listing(agents)} it is not; raise "
        f"--rho above {rho:.3g}, or use --method cg, which needs only the sum to be semi-definite."
    )
