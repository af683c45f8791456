"""A picture of `status --whole`: the graph and its tree, and the slowest agents and links."""

import os
from typing import TYPE_CHECKING, Any, NamedTuple

from dcg_net.agent.whole_status import LinkStatus, WholeStatus
from dcg_net.apps.plots import PANEL, add_graph_legend, draw_swarm, new_figure, save
from dcg_net.values.names import duration, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_BARS = 10
"""As many as fit into half of a panel's height."""
_MAX_NAME = 24
"""Two such names leave room for their bar."""
_BOTTLENECK, _SLOWEST, _OTHER = "tab:red", "0.25", "0.75"


class _Bar(NamedTuple):
    length: float
    label: str
    text: str
    color: str


def plot_status(status: WholeStatus, path: str | os.PathLike[str], bars: bool = True) -> None:
    """Draw the swarm, with the bottleneck in red. Without `bars`, draw the graph alone."""
    figure = new_figure(PANEL[0] * (1 + bars), 1.2 * PANEL[1])
    panels = figure.subfigures(1, 1 + bars, squeeze=False)[0]
    _draw_graph(panels[0].subplots(), status)
    if bars:
        agents, links = panels[1].subplots(2)
        _draw_bars(agents, _agent_bars(status), "Computing in the last job", "no job yet")
        _draw_bars(links, _link_bars(status), "Round trip", "no link")
    figure.suptitle(_headline(status), parse_math=False, fontweight="bold")
    save(figure, path)


def _headline(status: WholeStatus) -> str:
    if not (found := status.bottleneck):
        return "No job has run yet"
    if found.kind == "link" and status.slowest_link:
        return f"Bottleneck: the link {_ends(status.slowest_link)}"
    return f"Bottleneck: computing at {shortened(status.slowest or '', _MAX_NAME)}"


def _color(status: WholeStatus, kind: str) -> str:
    return _BOTTLENECK if status.bottleneck and status.bottleneck.kind == kind else _SLOWEST


def _ends(link: LinkStatus) -> str:
    return " – ".join(shortened(name, _MAX_NAME) for name in link.between)


def _draw_graph(axes: "Axes", status: WholeStatus) -> None:
    places: dict[str, dict[str, Any]] = {name: {"is_root": False} for name in status.unreachable}
    for name, member in status.member_status.items():
        is_root = member.depth == 0
        places[name] = {
            "parent": member.parent,
            "neighbors": member.round_trips,
            "is_root": is_root,
        }
    for name, member in status.member_status.items():
        for child in places.keys() & member.children:
            places[child]["parent"] = name
    at = draw_swarm(axes, places)
    if (link := status.slowest_link) and at.keys() >= {*link.between}:
        x, y = zip(*(at[name] for name in link.between), strict=True)
        color = _color(status, "link")
        width = 5 if color == _BOTTLENECK else 3
        axes.plot(x, y, color=color, zorder=2.5, label="slowest link", lw=width)
    if status.slowest in at:
        color = _color(status, "agent")
        ring = {"s": 260, "facecolors": "none", "linewidths": 3 if color == _BOTTLENECK else 1}
        axes.scatter(*at[status.slowest], edgecolors=color, zorder=4, label="slowest agent", **ring)  # type: ignore[arg-type]
    if status.unreachable:
        x, y = zip(*(at[name] for name in status.unreachable), strict=True)
        axes.scatter(x, y, s=140, marker="x", color="black", zorder=4, label="no answer")
    add_graph_legend(axes)


def _agent_bars(status: WholeStatus) -> list[_Bar]:
    return [
        _Bar(
            job.computing,
            shortened(name, _MAX_NAME),
            f"{duration(job.computing)}, {job.computing_share:.0%}",
            _color(status, "agent") if name == status.slowest else _OTHER,
        )
        for name, member in status.member_status.items()
        if (job := member.last_job)
    ]


def _link_bars(status: WholeStatus) -> list[_Bar]:
    """A link with no echo gets the longest bar."""
    longest = max((link.round_trip or 0.0 for link in status.links), default=0.0) or 1.0
    return [
        _Bar(
            1.1 * longest if link.round_trip is None else link.round_trip,
            _ends(link),
            "no echo" if link.round_trip is None else duration(link.round_trip),
            _color(status, "link") if link == status.slowest_link else _OTHER,
        )
        for link in status.links
    ]


def _draw_bars(axes: "Axes", bars: list[_Bar], title: str, if_none: str) -> None:
    shown = sorted(bars, key=lambda bar: -bar.length)[:_MAX_BARS]
    more = f": the longest {len(shown)} of {len(bars):,}" if len(bars) > len(shown) else ""
    axes.set_title(title + more, loc="left", fontsize="medium")
    axes.set_xticks([])
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    if not shown:
        axes.set_yticks([])
        axes.text(0.5, 0.5, if_none, ha="center", color="0.4", transform=axes.transAxes)
        return
    lengths, labels, texts, colors = zip(*shown, strict=True)
    longest, rows = max(lengths) or 1.0, range(len(shown))
    drawn = axes.barh(rows, [length / longest for length in lengths], color=colors)
    axes.bar_label(drawn, texts, padding=3, fontsize="small")
    axes.set_yticks(rows, labels, fontsize="small", parse_math=False)
    axes.set(xlim=(0, 1.3), ylim=(max(len(shown), _MAX_BARS / 2) - 0.4, -0.6))
