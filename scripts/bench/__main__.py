"""Measure dcg-net beside other solvers and bare sockets, and print Markdown tables.

Run it on an otherwise idle machine. Only ratios within one run mean anything.
"""

import argparse
import json
import os
import platform
from pathlib import Path

import numpy
import scipy

from bench import (
    chain,
    clients,
    control,
    crowds,
    deadline,
    delay,
    delayed_optima,
    feeder,
    grids,
    hard,
    hock_schittkowski,
    memory,
    modeling,
    plot,
    power_grids,
    public,
    qps,
    reading,
    regrouping,
    release,
    sensors,
    served_qps,
    tls,
)
from bench.measure import Findings
from bench.selection import Selection

PARTS = {
    "sensors": sensors.ten_sensors,
    "delay": delay.delayed,
    "iteration": sensors.iteration,
    "tls": tls.tls_cost,
    "poisson": grids.poisson_grids,
    "growth": grids.growth,
    "thousand": crowds.thousand,
    "common": crowds.common_indices,
    "public": public.public,
    "endurance": crowds.endurance,
    "reading": reading.reading,
    "deadline": deadline.deadlines,
    "memory": memory.memory,
    "clients": clients.clients,
    "served-qps": served_qps.served_qps,
    "regroup": regrouping.admission,
    "release": release.beside_releases,
    "chain": chain.chain,
    "admm": chain.beside_admm,
    "cvxpy": modeling.cvxpy_overhead,
    "qps": qps.quadratic_programs,
    "grids": power_grids.power_grids,
    "large-grids": power_grids.large_grids,
    "no-relay": power_grids.without_relay,
    "hard": hard.hard_problems,
    "hock-schittkowski": hock_schittkowski.beside_ipopt,
    "delayed-optima": delayed_optima.delayed,
    "households": feeder.many_households,
    "control": control.control,
}
WITH_NAMED_PROBLEMS = ["qps", "grids", "large-grids", "no-relay", "hard"]
WITH_SELECTION = {
    *WITH_NAMED_PROBLEMS,
    "poisson",
    "thousand",
    "release",
    "chain",
    "admm",
    "delayed-optima",
    "control",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of: {', '.join(PARTS)}; by default all")
    parser.add_argument("--repeats", type=int, default=3, help="scales the number of runs")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="needs sensors; shows delay too")
    parser.add_argument(
        "--data",
        type=Path,
        default=public.DATA,
        metavar="FOLDER",
        help="of public data, for public and the optimizer's parts",
    )
    parser.add_argument(
        "--only",
        metavar="NAMES",
        help="only these QPs and grids, as in case118,HS21,'DUAL*'; "
        f"the parts are then by default {', '.join(WITH_NAMED_PROBLEMS)}",
    )
    parser.add_argument("--no-release", action="store_true", help="measure only today's code")
    arguments = parser.parse_args()
    parts = arguments.parts or (WITH_NAMED_PROBLEMS if arguments.only else list(PARTS))
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part named {unknown.pop()}")
    if arguments.plot and "sensors" not in parts:
        parser.error("--plot needs the part sensors")
    patterns = tuple((arguments.only or "*").split(","))
    selection = Selection(arguments.data, patterns, releases=not arguments.no_release)
    for pattern in patterns if arguments.only else ():
        if not any(problem.matches(pattern) for problem in selection.listed()):
            parser.error(f"no OPTIMA.tsv in {arguments.data} lists a problem named {pattern}")

    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"NumPy {numpy.__version__}, SciPy {scipy.__version__}"
    )
    findings = Findings()
    for part in parts:
        inputs = [selection] if part in WITH_SELECTION else []
        if part == "public":
            inputs = [arguments.data]
        PARTS[part](findings, arguments.repeats, *inputs)
    rows = [
        {"what": what, "measured": float(value), "target": bound, "met": "yes" if met else "NO"}
        for what, value, bound, met in findings.targets
    ]
    if rows:
        findings.table("Targets", rows)
    if arguments.json:
        arguments.json.write_text(json.dumps(findings.figures, indent=1))
    if arguments.plot:
        plot.draw(findings.figures, arguments.plot)


main()
