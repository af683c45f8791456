"""The picture in docs/performance.md."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

_SOLVERS = {
    "dcg-net": ("dcg-net", "#1f6fb2"),
    "schwarz": ("dcg-net with schwarz", "#9cc3e6"),
    "PETSc": ("the best of PETSc and MUMPS", "#d9822b"),
    "redundant": ("PETSc with all of S on every rank", "#bbbbbb"),
}


def _bars(axes: Any, rows: list[dict[str, Any]], title: str) -> None:
    present = [solver for solver in _SOLVERS if any(f"{solver} ms" in row for row in rows)]
    width = 0.88 / len(present)
    for k, solver in enumerate(present):
        places = np.arange(len(rows)) + (k - (len(present) - 1) / 2) * width
        heights = [row.get(f"{solver} ms", np.nan) for row in rows]
        label, color = _SOLVERS[solver]
        bars = axes.bar(places, heights, width, label=label, color=color)
        axes.bar_label(bars, fmt="{:,.0f}", fontsize=8, padding=1)
    axes.set_xticks(range(len(rows)), [row["graph"] for row in rows])
    axes.set(title=title, ylabel="ms a solve")
    axes.margins(y=0.1)
    axes.spines[["top", "right"]].set_visible(False)


def draw(figures: dict[str, Any], path: Path) -> None:
    panels = {
        f"Ten sensors, a {change}": figures[f"Ten sensors: a solve with a {change}"]
        for change in ("new S", "new s")
    }
    if delayed := figures.get("Ten sensors with delay on every link"):
        panels["A new S, with 5 ms on every link"] = [r for r in delayed if r["job"] == "new S"]
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    for axes, (title, rows) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        _bars(axes, rows, title)
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=len(_SOLVERS), frameon=False)
    figure.savefig(path, dpi=100)
