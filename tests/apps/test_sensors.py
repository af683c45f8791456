import networkx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dcg_net import InputError
from dcg_net.apps import sensor_problem
from dcg_net.problem.assemble import assemble


@pytest.mark.parametrize(
    ("shape", "options", "sensors", "edges"),
    [
        ("path", {}, 10, 9),
        ("star", {}, 10, 9),
        ("weak", {}, 10, 13),
        ("strong", {}, 10, 25),
        ("strong", {"sensors": 3}, 3, 3),
        ("weak", {"sensors": 2}, 2, 1),
        ("weak", {"edges": 9}, 10, 9),
        ("random", {"edges": 45}, 10, 45),
        ("random", {"sensors": 1000}, 1000, 1500),
    ],
)
def test_graphs_are_connected_and_have_the_size_asked_for(shape, options, sensors, edges):
    graph = networkx.Graph(sensor_problem(shape, **options).edges)
    assert (len(graph), len(graph.edges)) == (sensors, edges)
    assert networkx.is_connected(graph)


def test_a_seed_fixes_the_data_and_changes_only_the_random_graph():
    assert_array_equal(
        sensor_problem("weak").least_squares(), sensor_problem("weak").least_squares()
    )
    assert sensor_problem("weak", seed=1).theta[0] != sensor_problem("weak").theta[0]
    assert sensor_problem("weak", seed=1).edges == sensor_problem("weak").edges
    assert sensor_problem("random", seed=1).edges != sensor_problem("random").edges


def test_noise_is_a_standard_deviation():
    problem = sensor_problem("path", measurements=1000, noise=0.25)
    assert np.std([y - M @ problem.theta for M, y in problem.data.values()]) == pytest.approx(
        0.25, 0.05
    )


def test_blocks_add_up_to_the_papers_schur_system():
    problem = sensor_problem("weak", measurements=20, parameters=3)
    S, s = 0, 0
    for name, (M, y) in problem.data.items():
        A = np.kron([[(name == a) - (name == b)] for a, b in problem.edges], np.eye(3))
        S = S + A @ np.linalg.inv(M.T @ M) @ A.T
        s = s - A @ np.linalg.inv(M.T @ M) @ M.T @ y
    ours = assemble(problem.blocks())
    assert_allclose(ours[0].toarray(), S, atol=1e-12)
    assert_allclose(ours[1], s, atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "options", "cause"),
    [
        ("ring", {}, "neither a file nor one of path, star"),
        ("path", {"edges": 12}, "has 9"),
        ("random", {"edges": 8}, "9 to 45"),
        ("star", {"sensors": 1}, "sensors cannot be 1"),
        ("star", {"noise": float("nan")}, "noise cannot be nan"),
        ("star", {"seed": -1}, "seed cannot be -1"),
        ("star", {"measurements": 10**9}, "GiB"),
        ("star", {"sensors": 5000}, "GiB"),
        ("star", {"measurements": 3}, "Use fuse"),
    ],
)
def test_impossible_problems_are_refused(shape, options, cause):
    with pytest.raises(InputError, match=cause):
        sensor_problem(shape, **options).blocks()
