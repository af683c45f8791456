"""Pictures of reports: a solve's residuals, an optimization's progress, and the swarm's graph."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import networkx
import numpy as np

from dcg_net.errors import InputError
from dcg_net.files.output import atomic_write, check_suffix
from dcg_net.values.arrays import Vector
from dcg_net.values.names import counted

try:
    import matplotlib
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.figure import Figure, SubFigure
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator
except ImportError:
    raise InputError("Plotting needs matplotlib: pip install 'dcg-net[plot]'") from None

SUFFIXES = (".png", ".svg", ".pdf")
PANEL = 6.2, 4.6
"""Width and height, in inches."""

_MAX_LABELLED = 60
_MAX_EXACT_LAYOUT = 300
_MAX_DOTTED = 60
_MAX_LABEL = 48
_RESIDUALS = {"primal": "Primal residual", "dual": "Dual residual", "gap": "Gap"}

Report = Mapping[str, Any]


def plot_reports(
    reports: Mapping[str, Report], path: str | os.PathLike[str], history: bool, graph: bool
) -> None:
    """Draw the reports, given by label. The graph is that of the first one's solve."""
    drawn = {label: report for label, report in reports.items() if history}
    optimizations = {label: report for label, report in drawn.items() if "steps" in report}
    solves = {label: report for label, report in drawn.items() if label not in optimizations}
    convergence = any(report.get("history") for report in solves.values())
    progress = any(report.get("history") for report in optimizations.values())
    panels = convergence + graph
    heights = [PANEL[1]] * bool(panels) + [1.5 * PANEL[1]] * progress
    figure = new_figure(PANEL[0] * max(panels, 1.6 * progress), sum(heights))
    rows = figure.add_gridspec(len(heights), height_ratios=heights)
    if panels:
        axes = iter(figure.add_subfigure(rows[0]).subplots(1, panels, squeeze=False)[0])
        if convergence:
            _draw_histories(next(axes), solves)
        if graph:
            draw_swarm(panel := next(axes), swarm_graph(reports.values()))
            add_graph_legend(panel)
    if progress:
        _draw_progress(figure.add_subfigure(rows[-1]), optimizations)
    save(figure, path)


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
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
    histories, labels, drawn = [], [], set()
    for label, report in reports.items():
        solve = report.get("solve_id") or label
        if solve in drawn:
            continue  # every agent of a solve has the same history
        drawn.add(solve)
        histories.append(np.array(report.get("history") or [], dtype=float))
        what = [report.get("method"), report.get("preconditioner"), report["status"]]
        labels.append(_label(label, [word for word in what if word not in (None, "none")]))
    counts = [np.arange(norms.size, dtype=float) for norms in histories]
    lines = _draw_lines(axes, counts, _as_decades(axes, histories))
    axes.set(xlabel="iteration", ylabel="residual norm", title="Convergence")
    _add_legend(axes, lines, labels, loc="upper right")


def _draw_progress(figure: SubFigure, reports: Mapping[str, Report]) -> None:
    def columns(key: str) -> list[Vector]:
        histories = (report.get("history") or [] for report in reports.values())
        return [np.array([line.get(key) for line in lines], dtype=float) for lines in histories]

    cost, *others = figure.subplots(2, 2, squeeze=False).flat
    steps = columns("step")
    lines = _draw_lines(cost, steps, _as_costs(cost, columns("cost")))
    cost.set(xlabel="step", title="Cost")
    for axes, (key, title) in zip(others, _RESIDUALS.items(), strict=True):
        _draw_lines(axes, steps, _as_decades(axes, columns(key)))
        axes.set(xlabel="step", title=title)
    labels = []
    for label, report in reports.items():
        final = [f"cost {report['cost']:.7g}"] if isinstance(report.get("cost"), float) else []
        labels.append(_label(label, [report["status"], *final]))
    _add_legend(figure, lines, labels, loc="outside lower center", ncols=min(len(lines), 2))


def _add_legend(
    owner: Axes | SubFigure, lines: list[Line2D], labels: list[str], **place: Any
) -> None:
    """The labels go in afterwards, as matplotlib 3.9 leaves out those that begin with _."""
    legend = owner.legend(lines, ["line"] * len(lines), fontsize="small", **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def _label(name: str, words: Sequence[Any]) -> str:
    return f"{name if len(name) <= _MAX_LABEL else '…' + name[-_MAX_LABEL:]} ({', '.join(words)})"


def _draw_lines(axes: Axes, counts: Sequence[Vector], values: Sequence[Vector]) -> list[Line2D]:
    """Over steps or iterations. A long line has a dot only at its end."""
    lines = []
    for k, (x, y) in enumerate(zip(counts, values, strict=True)):
        dashes, dots = ("-", "--", ":")[k // 10 % 3], [-1] if x.size > _MAX_DOTTED else None
        lines += axes.plot(x, y, ls=dashes, lw=1, marker="o", ms=3.5, markevery=dots)
    last = _finite(counts).max(initial=1)
    axes.set_xlim(-0.04 * last, 1.04 * last)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.3)
    if not _finite(values).size:
        axes.set_yticks([])
        axes.text(0.5, 0.5, "not known", ha="center", color="0.4", transform=axes.transAxes)
    return lines


def _as_decades(axes: Axes, norms: Sequence[Vector]) -> list[Vector]:
    """Make a logarithmic axis that has a place for 0 at its foot, and give the heights on it."""
    known = _finite(norms)
    decades = np.log10(known[known > 0])
    ticks, labels, zero = [], [], 0.0
    if decades.size:
        low, high = math.floor(decades.min()), math.floor(decades.max()) + 1
        stride = math.ceil((high - low) / 8)
        ticks = [stride * float(k) for k in range(low // stride, -(-high // stride) + 1)]
        labels, zero = [_power(tick) for tick in ticks], ticks[0] - stride
    if (known <= 0).any() or not ticks:
        ticks, labels = [zero, *ticks], ["0", *labels]
    margin = 0.05 * (ticks[-1] - ticks[0]) or 1
    axes.set_yticks(ticks, labels)
    axes.set_ylim(ticks[0] - margin, ticks[-1] + margin)
    with np.errstate(all="ignore"):
        return [np.where(values <= 0, zero, np.log10(values)) for values in norms]


def _as_costs(axes: Axes, costs: Sequence[Vector]) -> Sequence[Vector]:
    """The heights of costs on a linear axis, unless a few far greater ones would flatten the rest.

    Then the axis is linear only up to the usual cost's decade, and logarithmic both ways beyond.
    """
    known = _finite(costs)
    decades = np.log10(np.abs(known[known != 0]))
    if not decades.size or decades.max() < (usual := np.quantile(decades, 0.25)) + 3:
        axes.ticklabel_format(axis="y", useOffset=False)
        return costs
    low = math.floor(usual)
    stride = math.ceil((decades.max() - low) / 4)

    def heights(values: Vector) -> Vector:
        with np.errstate(all="ignore"):
            beyond = np.log10(np.abs(values)) - low
            size = np.where(beyond > 0, 1 + beyond / stride, 10**beyond)
        return np.asarray(np.copysign(size, values))

    ticks = range(math.floor(heights(known).min()), math.ceil(heights(known).max()) + 1)
    powers = ["−" * (k < 0) + _power(low + stride * (abs(k) - 1)) if k else "0" for k in ticks]
    axes.set_yticks(ticks, powers)
    axes.set_ylim(ticks[0] - 0.3, ticks[-1] + 0.3)
    return list(map(heights, costs))


def _power(exponent: float) -> str:
    return "10" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def _finite(arrays: Sequence[Vector]) -> Vector:
    values = np.concatenate(arrays)
    return values[np.isfinite(values)]


def draw_swarm(axes: Axes, places: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Draw agents with their `neighbors` and `parent`, and return their positions.

    One with no parent is a root, unless its `is_root` says otherwise.
    """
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
    roots = [
        name for name, place in places.items() if place.get("is_root", not place.get("parent"))
    ]
    for names, color, title in ((list(graph), "tab:blue", None), (roots, "tab:orange", "root")):
        if names:
            x, y = np.array([at[name] for name in names]).T
            axes.scatter(x, y, s=70 if small or title else 8, color=color, zorder=3, label=title)
    for name in graph if small else ():
        axes.annotate(
            name,
            at[name],
            (0, 10),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            parse_math=False,
            bbox={"color": "white", "alpha": 0.7, "pad": 0},
        )
    axes.margins(0.1)
    axes.set_axis_off()
    axes.set_title(counted(len(graph), "agent"))
    return at


def add_graph_legend(axes: Axes) -> None:
    axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, borderpad=1)


def layout(graph: Any) -> dict[str, Any]:
    """Repeatable positions for the nodes."""
    if len(graph) <= _MAX_EXACT_LAYOUT and networkx.is_connected(graph):
        return dict(networkx.kamada_kawai_layout(graph))
    return dict(networkx.spring_layout(graph, seed=0))
