import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dcg_net import InputError
from dcg_net.apps import fuse, sensor_problem
from tests.apps.together import together

EDGES = sensor_problem("weak", sensors=4).edges


def sensors(measurements, change=lambda k, M, y: (M, y), noise=0.1):
    data = sensor_problem(
        "weak", sensors=4, measurements=measurements, parameters=5, noise=noise
    ).data
    return {
        name: dict(zip("My", change(k, *data[name]), strict=True), edges=EDGES)
        for k, name in enumerate(data)
    }


def central(data):
    M, y = (np.concatenate([sensor[key] for sensor in data.values()]) for key in "My")
    units = abs(M).max(axis=0)
    return np.linalg.lstsq(M / units, y)[0] / units


CHANGES = {
    "as drawn": lambda k, M, y: (M, y),
    "columns in unlike units": lambda k, M, y: (M * [1e-9, 1e-4, 1, 1e4, 1e9], y),
    "huge units": lambda k, M, y: (M * 1e200, y * 1e200),
    "tiny units": lambda k, M, y: (M * 1e-200, y * 1e-100),
    "unlike precision": lambda k, M, y: (M * 100.0**k, y * 100.0**k),
    "a sensor that measures nothing": lambda k, M, y: (M, y) if k else (M[:0], y[:0]),
    "each blind to a parameter": lambda k, M, y: (M * (np.arange(5) != k), y),
    "pieces of a polynomial": lambda k, M, y: (np.vander(k + M[:, 0], 5), y),
    "nothing but zeros measured": lambda k, M, y: (M, 0 * y),
}


@pytest.mark.parametrize("measurements", [2, pytest.param(8, marks=pytest.mark.slow)])
@pytest.mark.parametrize("change", CHANGES)
def test_every_sensor_gets_the_least_squares_estimate(change, measurements):
    data = sensors(measurements, CHANGES[change])
    estimates = together(fuse, data)
    for estimate in estimates.values():
        assert estimate.converged
        assert_allclose(estimate.theta, central(data), rtol=1e-6)
        assert_array_equal(estimate.theta, estimates["sensor0"].theta)


def test_exact_measurements_give_the_true_theta():
    true = sensor_problem("weak", sensors=4, parameters=5).theta
    estimate = together(fuse, sensors(8, noise=0))["sensor0"]
    assert estimate.converged
    assert_allclose(estimate.theta, true, rtol=1e-10)


def test_sensors_whose_readings_cancel_agree_on_zero():
    data = {"a": {"M": [[0.3]], "y": [0.7]}, "b": {"M": [[0.7]], "y": [-0.3]}}
    estimate = together(fuse, data, edges=[("a", "b")])["a"]
    assert estimate.converged
    assert abs(estimate.theta[0]) < 1e-14


def test_a_lone_sensor_needs_no_edges():
    estimate = together(fuse, {"a": {"M": [[1], [1]], "y": [1, 2]}}, edges=[])["a"]
    assert estimate.converged
    assert_allclose(estimate.theta, [1.5])


def test_the_order_and_direction_of_edges_do_not_matter():
    data = sensors(8)
    data["sensor2"]["edges"] = [edge[::-1] for edge in reversed(EDGES)]
    assert_allclose(together(fuse, data)["sensor2"].theta, central(data), rtol=1e-6)


def test_the_error_is_the_true_one_also_when_iterations_run_out():
    data = sensors(2)
    estimate = together(fuse, data, max_iterations=1)["sensor0"]
    assert (estimate.result.status, estimate.result.iterations) == ("max_iterations", 1)
    assert estimate.error == pytest.approx(np.linalg.norm(estimate.theta - central(data)))


def test_agreeing_sensors_are_not_taken_for_correct_ones():
    data = sensors(2)
    first = together(fuse, data, rtol=0, atol=1e-3)["sensor0"]
    assert (first.rounds, first.error > 1e-7) == (1, True)
    budget = together(fuse, data)["sensor0"].result.iterations - 1
    cut = together(fuse, data, max_iterations=budget)["sensor0"]
    assert (cut.converged, cut.rounds > 1, cut.result.iterations) == (False, True, budget)


def test_a_start_at_theta_or_at_the_multipliers_needs_no_iteration():
    data = sensors(8)
    first = together(fuse, data, rtol=1e-11)
    multipliers = np.zeros(5 * len(EDGES))
    for estimate in first.values():
        multipliers[estimate.result.indices] = estimate.result.x
    for x0 in (first["sensor0"].theta, multipliers):
        again = together(fuse, data, x0=x0)["sensor0"]
        assert (again.converged, again.result.iterations) == (True, 0)
        assert_allclose(again.theta, central(data), rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (sensors(1), "4 measurements of all sensors have rank 4 for 5"),
        (sensors(8, lambda k, M, y: (M * [1, 1, 0, 1, 1], y)), "column 3 of M"),
        (
            sensors(8, lambda k, M, y: (M[:, [0, 1, 2, 3, 1]] * [1, 1, 1, 1, 7], y)),
            "columns 2, 5 of",
        ),
        (sensors(8, lambda k, M, y: (0 * M, y)), "rank 0"),
        (sensors(8, lambda k, M, y: (M[:, : 5 - (k == 2)], y)), "sensor2 has 4"),
        (sensors(8, lambda k, M, y: (M, y[k == 1 :])), "sensor1: M is 8 × 5 and y has 7"),
    ],
)
def test_data_that_give_no_theta_are_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        together(fuse, data)


def test_topologies_must_be_connected_complete_and_the_same():
    data = sensors(8)
    apart = [("sensor0", "sensor1"), ("sensor2", "sensor3")]
    with pytest.raises(InputError, match="no path leads from sensor2, sensor3 to sensor0"):
        together(fuse, {name: sensor | {"edges": apart} for name, sensor in data.items()})
    with pytest.raises(InputError, match="4 sensors but the swarm has 3"):
        together(fuse, dict(list(data.items())[:3]))
    data["sensor1"]["edges"] = EDGES[1:]
    with pytest.raises(InputError, match="different topologies"):
        together(fuse, data)


@pytest.mark.parametrize("edges", [[(0, 1)], {"sensor0": ["sensor1"]}, [7]])
def test_edges_are_pairs_of_names(edges):
    with pytest.raises(InputError, match="is no edge"):
        together(fuse, {"sensor0": {"M": [[1]], "y": [1], "edges": edges}})
