"""The Hock-Schittkowski problems on one agent and on two, beside IPOPT.

The agents run in this process with no network, and all solvers call the same Python callbacks.
These take much of the time, so only the steps are compared.
"""

from bench.measure import Findings
from tests.optimize import hock_schittkowski as hs


def _steps(outcome: hs.Outcome) -> int | str:
    if outcome.solved:
        return outcome.steps
    return f"{outcome.steps}, {'WRONG ' if outcome.wrong else ''}{outcome.status}"


def beside_ipopt(findings: Findings, repeats: int) -> None:
    names = hs.names()
    ours = {form: {name: hs.solve(name, form) for name in names} for form in hs.FORMS}
    results = ours | {"IPOPT": {name: hs.ipopt(name) for name in names}}
    findings.figures["hock-schittkowski"] = {
        solver: {name: outcome._asdict() for name, outcome in outcomes.items()}
        for solver, outcomes in results.items()
    }
    notable = [k for k in names if any(hs.is_notable(k, o[k]) for o in results.values())]
    if notable:
        findings.table(
            "Hock and Schittkowski: steps, where a solver fails or takes over twice IPOPT's",
            [{"problem": k} | {s: _steps(o[k]) for s, o in results.items()} for k in notable],
        )
    summaries = {solver: hs.summarize(outcomes) for solver, outcomes in results.items()}
    findings.table(
        f"Hock and Schittkowski: all {len(names)}, with steps on those that IPOPT solves too",
        [
            {
                "solver": solver,
                "solved": summary.solved,
                "wrong": summary.wrong,
                "steps ÷ IPOPT's, totals": summary.total_ratio,
                "geometric mean": summary.mean_ratio,
            }
            for solver, summary in summaries.items()
        ],
    )
    for form in ours:
        what, summary = f"Hock-Schittkowski, {form}", summaries[form]
        findings.at_least(f"{what}: solved, of {len(names)}", summary.solved, 112)
        findings.at_most(f"{what}: wrongly converged or infeasible", summary.wrong, 0)
        findings.at_most(f"{what}: steps ÷ IPOPT's, totals", summary.total_ratio, 1.2)
        findings.at_most(f"{what}: steps ÷ IPOPT's, geometric mean", summary.mean_ratio, 1.2)
