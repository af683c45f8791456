"""The paper's sensor-fusion problems: yᵢ = Mᵢθ + noise, at the nodes of a graph."""

import itertools
import math
import os
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from dcg_net.apps.sensing.network import Network
from dcg_net.errors import InputError
from dcg_net.net.limits import MAX_MEMBERS
from dcg_net.problem.block import Block
from dcg_net.values.arrays import Matrix, Vector

_EDGES_PER_SENSOR = {"weak": 1.3, "strong": 2.5, "random": 1.5}
TOPOLOGIES = ("path", "star", *_EDGES_PER_SENSOR)

MAX_ENTRIES = 2**28
"""Of all the Mᵢ together, and of all the blocks together: 2 GiB each."""


@dataclass(frozen=True, eq=False)
class SensorProblem:
    """A generated sensor-fusion problem, as `sensor_problem` returns it.

    Attributes
    ----------
    data : dict
        Each sensor's matrix Mᵢ and measurements yᵢ, as a pair, by name.
    edges : list of tuple
        The pairs of sensors that are neighbors.
    theta : ndarray
        The true θ, from which the measurements were drawn.
    """

    data: dict[str, tuple[Matrix, Vector]]
    edges: list[tuple[str, str]]
    theta: Vector

    def blocks(self) -> list[Block]:
        """Return the paper's Schur system: Sᵢ = Aᵢ(MᵢᵀMᵢ)⁻¹Aᵢᵀ and sᵢ = −Aᵢ(MᵢᵀMᵢ)⁻¹Mᵢᵀyᵢ."""
        network = Network(self.data, self.edges)
        couplings = {name: network.coupling(name, self.theta.size) for name in self.data}
        _require_room(sum(coupling.indices.size**2 for coupling in couplings.values()), "blocks")
        blocks = []
        for name, (M, y) in self.data.items():
            if len(M) < self.theta.size:
                raise InputError(
                    f"{name} has {len(M)} measurements for {self.theta.size} parameters, so it "
                    "has no block of its own. Use fuse, which handles such sensors."
                )
            Q, R = np.linalg.qr(M)
            coupling = couplings[name]
            s = -coupling.A @ solve_triangular(R, Q.T @ y)
            blocks.append(Block(coupling.indices, coupling.schur(R), s, name=name))
        return blocks

    def least_squares(self) -> Vector:
        """Return the estimate that one machine with all the measurements would compute."""
        M, y = (np.concatenate(parts) for parts in zip(*self.data.values(), strict=True))
        return np.asarray(np.linalg.lstsq(M, y)[0], dtype=np.float64)


def sensor_problem(
    topology: str | os.PathLike[str],
    *,
    sensors: int | None = None,
    edges: int | None = None,
    measurements: int = 10,
    parameters: int = 10,
    noise: float = 1e-3,
    seed: int = 0,
) -> SensorProblem:
    """Generate the paper's sensor-fusion problem, yᵢ = Mᵢθ + noise at the nodes of a graph.

    The entries of Mᵢ are uniform on [0, 1], and θ is standard normal.

    Parameters
    ----------
    topology : str or path
        A graph file, or a shape: "path", "star", "random", "weak" or "strong". The last two are
        rings with chords, which are the same for every seed.
    sensors : int, optional
        The number of sensors in a shape. The default is 10.
    edges : int, optional
        The number of its edges. The default is 1.3 a sensor if it is "weak", 2.5 if "strong", and
        1.5 if "random".
    measurements, parameters : int, default 10
        The numbers of rows and of columns in each Mᵢ.
    noise : float, default 1e-3
        The noise's standard deviation.
    seed : int, default 0
        Fixes the data and the "random" graph.

    Returns
    -------
    SensorProblem
        The measurements, the graph and the true θ.

    Examples
    --------
    >>> len(sensor_problem("weak").edges)
    13
    """
    for option, value, least in (
        ("measurements", measurements, 1),
        ("parameters", parameters, 1),
        ("noise", noise, 0),
        ("seed", seed, 0),
    ):
        if not least <= value < math.inf:
            raise InputError(f"{option} cannot be {value}: give a number from {least} up.")
    graph_random, random = np.random.default_rng(seed).spawn(2)
    if topology in TOPOLOGIES:
        network = _shape(str(topology), 10 if sensors is None else sensors, edges, graph_random)
    else:
        network = _from_file(topology, sensors, edges)
    _require_room(len(network.sensors) * measurements * parameters, "measurements")
    theta = random.standard_normal(parameters)
    data = {}
    for name in network.sensors:
        M = random.uniform(size=(measurements, parameters))
        data[name] = M, M @ theta + noise * random.standard_normal(measurements)
    return SensorProblem(data, network.edges, theta)


def _from_file(path: str | os.PathLike[str], sensors: int | None, edges: int | None) -> Network:
    if not os.path.exists(path):
        raise InputError(
            f"The topology {os.fspath(path)!r} is neither a file nor one of "
            f"{', '.join(TOPOLOGIES)}."
        )
    network = Network.load(path)
    if sensors not in (None, len(network.sensors)) or edges not in (None, len(network.edges)):
        raise InputError(
            f"{os.fspath(path)} has {len(network.sensors)} sensors and {len(network.edges)} "
            "edges. Leave those two options out."
        )
    return network


def _shape(shape: str, n: int, edges: int | None, random: np.random.Generator) -> Network:
    if not 2 <= n <= MAX_MEMBERS:
        raise InputError(f"sensors cannot be {n}: give a number from 2 to {MAX_MEMBERS}.")
    most = n * (n - 1) // 2 if shape in _EDGES_PER_SENSOR else n - 1
    if edges is None:
        edges = min(most, round(n * _EDGES_PER_SENSOR.get(shape, 1)))
    if not n - 1 <= edges <= most:
        allowed = f"{n - 1} to {most}" if most >= n else most
        raise InputError(
            f"edges cannot be {edges}: a connected {shape} graph of {n} sensors has {allowed}."
        )
    if shape == "star":
        pairs = {(0, k) for k in range(1, n)}
    elif shape == "random":
        pairs = {(int(random.integers(k)), k) for k in range(1, n)}
    else:
        pairs = set(itertools.pairwise(range(n))) | ({(0, n - 1)} if edges >= n else set())
        random = np.random.default_rng(n)
    while len(pairs) < edges:
        a, b = sorted(random.integers(n, size=2).tolist())
        if a != b:
            pairs.add((a, b))
    names = [f"sensor{k:0{len(str(n - 1))}}" for k in range(n)]
    return Network(names, [(names[a], names[b]) for a, b in pairs])


def _require_room(entries: int, what: str) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(
            f"The {what} would take {entries / 2**27:.3g} GiB, and the limit is "
            f"{MAX_ENTRIES // 2**27} GiB. Ask for a smaller problem."
        )
