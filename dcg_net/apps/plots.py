"""Pictures of reports: convergence histories, and the neighbor graph with its spanning tree."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import networkx
import numpy as np

from dcg_net.errors import InputError
from dcg_net.files.output import atomic_write, check_suffix
from dcg_net.values.names import counted

try:
    import matplotlib
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError:
    raise InputError("Plotting needs matplotlib: pip install 'dcg-net[plot]'") from None

SUFFIXES = (".png", ".svg", ".pdf")

_MAX_LABELLED = 60
_MAX_EXACT_LAYOUT = 300

Report = Mapping[str, Any]


def plot_reports(
    reports: Mapping[str, Report], path: str | os.PathLike[str], history: bool, graph: bool
) -> None:
    """Draw the reports, given by label. The graph is that of the first one's solve."""
    panels = history + graph
    figure = Figure(figsize=(6.2 * panels, 4.6), layout="constrained")
    axes = iter(figure.subplots(1, panels, squeeze=False)[0])
    if history:
        _draw_histories(next(axes), reports)
    if graph:
        _draw_swarm(next(axes), swarm_graph(reports.values()))
    suffix = check_suffix(path, SUFFIXES)
    with atomic_write(path) as file, matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format=suffix[1:], dpi=120)


def swarm_graph(reports: Iterable[Report]) -> dict[str, Any]:
    """The first graph among the reports, completed by other agents' reports of the same solve."""
    having = [report for report in reports if report.get("graph")]
    return {
        name: place
        for report in reversed(having)
        if report.get("solve_id") == having[0].get("solve_id")
        for name, place in report["graph"].items()
    }


def _draw_histories(axes: Axes, reports: Mapping[str, Report]) -> None:
    lines, labels, drawn = [], [], set()
    for label, report in reports.items():
        solve = report.get("solve_id") or label
        if solve in drawn:
            continue  # every agent of a solve has the same history
        drawn.add(solve)
        norms = np.array(report.get("history") or [], dtype=float)
        lines += axes.plot(norms, "-o", lw=1, ms=4, markevery=[-1] if norms.size else [])
        what = [report.get("method"), report.get("preconditioner"), report["status"]]
        labels.append(f"{label} ({', '.join(word for word in what if word not in (None, 'none'))})")
    if any(np.any(np.asarray(line.get_ydata()) > 0) for line in lines):
        axes.set_yscale("log")
    axes.set(xlabel="iteration", ylabel="residual norm", title="Convergence")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.3)
    for text in axes.legend(lines, labels, fontsize="small", loc="upper right").get_texts():
        text.set_parse_math(False)


def _draw_swarm(axes: Axes, places: Mapping[str, Mapping[str, Any]]) -> None:
    graph = networkx.Graph()
    graph.add_nodes_from(sorted(places))
    tree = [(name, str(place["parent"])) for name, place in places.items() if place.get("parent")]
    graph.add_edges_from(tree)
    for name, place in sorted(places.items()):
        graph.add_edges_from((name, str(other)) for other in place.get("neighbors") or ())
    at = layout(graph)
    small = len(graph) <= _MAX_LABELLED
    for edges, color, width, label in (
        (graph.edges, "0.75", 1.0, "neighbors"),
        (tree, "tab:blue", 2.2, "spanning tree"),
    ):
        segments = [(at[a], at[b]) for a, b in edges]
        width *= 1 if small else 0.4
        axes.add_collection(LineCollection(segments, colors=color, linewidths=width, label=label))
    roots = [name for name, place in places.items() if not place.get("parent")]
    for names, color, title in ((list(graph), "tab:blue", None), (roots, "tab:orange", "root")):
        if names:
            x, y = np.array([at[name] for name in names]).T
            axes.scatter(x, y, s=70 if small or title else 8, color=color, zorder=3, label=title)
    for name in graph if small else ():
        axes.annotate(
            name,
            at[name],
            (0, 7),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            parse_math=False,
            bbox={"color": "white", "alpha": 0.7, "pad": 0},
        )
    axes.margins(0.1)
    axes.set_axis_off()
    axes.set_title(counted(len(graph), "agent"))
    axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3)


def layout(graph: Any) -> dict[str, Any]:
    """Repeatable positions for the nodes."""
    if len(graph) <= _MAX_EXACT_LAYOUT and networkx.is_connected(graph):
        return dict(networkx.kamada_kawai_layout(graph))
    return dict(networkx.spring_layout(graph, seed=0))
