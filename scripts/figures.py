"""Redraw the paper's figures on local daemons, and print the tables of docs/paper.md.

scripts/figures [FOLDER]      FOLDER is docs/figures unless given
"""

import argparse
import io
import math
from pathlib import Path

import networkx
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy import sparse

from dcg_net import Swarm
from dcg_net.apps import analyze, centralized_cg, sensor_problem
from dcg_net.apps.plots import layout
from dcg_net.problem.assemble import assemble

GRAPHS = {"path": "path", "star": "star", "weak": "weakly meshed", "strong": "strongly meshed"}
SETUPS = {10: "10 measurements (as printed)", 50: "50 measurements"}
ACCURACY = {"rtol": 0, "atol": 1e-5}
ADMM_LIMITS = {10: 2500, 50: 1500}
RED, BLUE = "tab:red", "tab:blue"


def save(figure, path):
    """With a palette, which makes the file a third of the size."""
    raw = io.BytesIO()
    figure.savefig(raw, dpi=100)
    Image.open(raw).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path)


def topologies():
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    for axes, (shape, title) in zip(figure.subplots(1, 4), GRAPHS.items(), strict=True):
        graph = networkx.Graph(sensor_problem(shape).edges)
        ring = networkx.circular_layout(sorted(graph))
        at = layout(graph) if shape == "star" else ring
        labels = {name: name.removeprefix("sensor") for name in graph}
        networkx.draw(graph, at, axes, labels=labels, node_color="lightblue", edge_color="0.4")
        axes.set(title=f"{title}, {len(graph.edges)} edges", aspect="equal")
        axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
    return figure


def tune(count, rhos):
    """Iterations by ρ: over `rhos`, and then four times as finely around the best of those."""
    counts = {rho: count(rho) for rho in rhos}
    best, ratio = min(counts, key=counts.get), rhos[1] / rhos[0]
    if math.isfinite(counts[best]):
        counts |= {rho: count(rho) for rho in best * ratio ** (np.r_[-3:0, 1:4] / 4)}
    return dict(sorted(counts.items()))


def compare(swarm, shape, measurements):
    blocks = sensor_problem(shape, measurements=measurements).blocks()

    def count(**options):
        result = swarm.solve(blocks, **ACCURACY, **options)
        return result.iterations if result.converged else math.inf

    limit = ADMM_LIMITS[measurements]
    rhos = np.logspace(-2, 1, 7)
    admm = tune(lambda rho: count(method="admm", rho=rho, max_iterations=limit), rhos)
    return {
        "kappa": analyze(blocks).kappa,
        "d-CG": count(method="cg-classic"),
        "reorthogonalized": count(method="cg-classic", reorthogonalize=True),
        "admm": admm,
        "rho": min(admm, key=admm.get),
    }


def sweep(runs):
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    grid = figure.subplots(2, 4, sharey="row", sharex="row")
    for axes, ((measurements, shape), run) in zip(grid.flat, runs.items(), strict=True):
        axes.loglog(*zip(*run["admm"].items(), strict=True), ".-", color=BLUE, label="ADMM")
        axes.axhline(run["d-CG"], color=RED, label="d-CG")
        axes.axhline(run["reorthogonalized"], color=RED, ls="--", label="d-CG, reorthogonalized")
        axes.set(title=GRAPHS[shape], xlabel="ρ")
        axes.grid(alpha=0.3)
        if shape == "path":
            axes.set_ylabel(f"iterations\n{SETUPS[measurements]}")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def convergence(swarm, runs):
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    for axes, (measurements, title) in zip(figure.subplots(1, 2), SETUPS.items(), strict=True):
        blocks = sensor_problem("strong", measurements=measurements).blocks()
        S, s = assemble(blocks)
        exact, figures = np.linalg.lstsq(S.toarray(), s)[0], analyze(blocks)
        end = 600 if measurements == 10 else 150
        for label, color, style, options in (
            ("d-CG", RED, "-", {"method": "cg-classic"}),
            (
                "d-CG, reorthogonalized",
                RED,
                "--",
                {"method": "cg-classic", "reorthogonalize": True},
            ),
            (
                "ADMM, best ρ",
                BLUE,
                "-",
                {"method": "admm", "rho": runs[measurements, "strong"]["rho"]},
            ),
        ):
            # A solve returns only its last iterate, so each point is a solve of its own.
            last = swarm.solve(blocks, rtol=1e-10, max_iterations=end, **options).iterations
            steps = np.unique(np.linspace(0, last, 30).astype(int)).tolist()
            path = [swarm.solve(blocks, rtol=1e-10, max_iterations=n, **options).x for n in steps]
            norms = np.sqrt([abs((x - exact) @ S @ (x - exact)) for x in path])
            # In place of an iterate that is far worse than the start, a solve returns the start.
            norms[1:][norms[1:] == norms[0]] = np.nan
            axes.semilogy(steps, norms / norms[0], style, color=color, label=label)
        plain, kept = (
            swarm.solve(blocks, method="cg-classic", rtol=1e-10, reorthogonalize=keep)
            for keep in (False, True)
        )
        print(f"Strong mesh, {title}. d-CG: {plain.message} Reorthogonalized: {kept.message}")
        n = np.arange(1, end + 1)
        axes.semilogy(n, figures.bound(n), color="black", label="Theorem 1's bound")
        axes.semilogy(n, 2 * figures.rate**n, ":", color="black", label="the usual bound, 2qⁿ")
        axes.axvline(figures.step_limit, color="0.6", linewidth=1, label="step limit")
        axes.set(title=title, xlabel="iteration", ylabel="relative error in the S-norm")
        axes.set_ylim(1e-9, 1e4)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def thousand_sensors(measurements, limit=1000, atol=1e-4):
    """A thousand daemons would take hours for this, so it runs both listings centrally."""
    blocks = sensor_problem("random", sensors=1000, edges=1500, measurements=measurements).blocks()
    S, s = assemble(blocks)
    held, own = (np.concatenate(v) for v in zip(*((b.indices, b.s) for b in blocks), strict=True))

    def admm(rho):
        inverses = [np.linalg.inv(b.S + rho * np.eye(b.s.size)) for b in blocks]
        inverse = sparse.block_diag(inverses, format="csr")
        mean, gamma = np.zeros(s.size), np.zeros(held.size)
        for n in range(1, limit + 1):
            x = inverse @ (own - gamma + rho * mean[held])
            mean = np.bincount(held, x) / 2  # an edge has two ends
            gamma += rho * (x - mean[held])
            if np.linalg.norm(S @ mean - s) < atol:
                return n
        return math.inf

    path = centralized_cg(S, s, rtol=0, atol=atol, max_iterations=limit)
    cg = len(path) - 1 if np.linalg.norm(S @ path[-1] - s) < atol else math.inf
    counts = tune(admm, np.logspace(-2, 1, 4))
    cg, best = (f"over {limit}" if math.isinf(n) else n for n in (cg, min(counts.values())))
    print(f"1000 sensors, {SETUPS[measurements]}: CG {cg}, best ADMM {best}.")


def print_table(runs):
    print("| Measurements | Graph | κ | d-CG | ADMM | Best ρ | Ratio | Reorthogonalized |")
    print("|---" * 8 + "|")
    for (measurements, shape), run in runs.items():
        cg, admm = run["d-CG"], run["admm"][run["rho"]]
        print(
            f"| {measurements} | {GRAPHS[shape]} | {run['kappa']:.1e} | {cg} | {admm} "
            f"| {run['rho']:.2g} | {admm / cg:.1f} | {run['reorthogonalized']} |"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = Path(__file__).resolve().parents[1] / "docs" / "figures"
    parser.add_argument("folder", nargs="?", type=Path, default=default)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    save(topologies(), folder / "topologies.png")
    with Swarm(agents=10) as swarm:
        runs = {(m, shape): compare(swarm, shape, m) for m in SETUPS for shape in GRAPHS}
        print_table(runs)
        save(sweep(runs), folder / "sweep.png")
        save(convergence(swarm, runs), folder / "convergence.png")
    for measurements in SETUPS:
        thousand_sensors(measurements)


if __name__ == "__main__":
    main()
