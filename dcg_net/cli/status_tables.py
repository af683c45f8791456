"""A job's figures, and the members and links of `status --whole`, as text."""

from typing import Any

from dcg_net.cli.rows import show_rows, show_table
from dcg_net.values.names import duration


def describe_figures(status: dict[str, Any]) -> dict[str, str]:
    """Label the figures of one agent's latest job. Those that do not apply are empty."""
    job = status["last_job"]
    return {
        "Newton step": _number(status["newton_step"], "d"),
        "cost": _number(status["cost"], ".7g"),
        **{key: _number(status["residuals"].get(key), ".2g") for key in ("primal", "dual", "gap")},
        "iteration": str(status["iteration"]),
        "residual": _number(status["residual_norm"], ".3g"),
        "computing": f"{job['computing_share']:.0%} of {duration(job['seconds'])}" if job else "",
    }


def show_whole(status: dict[str, Any]) -> None:
    """Print the members and the links, and last which of them holds the others up."""
    answers = status["member_status"]
    if answers:
        show_table([_member_row(name, answers.get(name)) for name in status["members"]])
    if status["links"]:
        show_table([_link_row(link) for link in status["links"]])
    name, link, found = status["slowest"], status["slowest_link"], status["bottleneck"]
    rows = {}
    if name:
        seconds = answers[name]["last_job"]["computing"]
        rows["slowest agent"] = f"{name}, which computed for {duration(seconds)}"
    if link:
        rows["slowest link"] = f"{_ends(link)}, {_round_trip(link)}"
    if found and found["kind"] == "link":
        cost = duration(found["seconds"])
        rows["bottleneck"] = f"the link {_ends(link)}, for about {cost} of the last job"
    elif found:
        rows["bottleneck"] = f"computing at {name}"
    if rows:
        print()
        show_rows(rows)


def _member_row(name: str, member: dict[str, Any] | None) -> dict[str, str]:
    if member is None:
        return {"member": name, "phase": "no answer"}
    figures = describe_figures(member) | {"cost": ""}  # to keep the table narrow
    if member["newton_step"] is not None:
        figures["iteration"] = ""
    return {"member": name, "phase": member["phase"], **figures}


def _link_row(link: dict[str, Any]) -> dict[str, str]:
    return {"link": _ends(link), "round trip": _round_trip(link), "tree": "yes" * link["in_tree"]}


def _ends(link: dict[str, Any]) -> str:
    return " - ".join(link["between"])


def _round_trip(link: dict[str, Any]) -> str:
    return "no echo" if link["round_trip"] is None else duration(link["round_trip"])


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)
