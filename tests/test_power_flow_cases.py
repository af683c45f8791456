"""The power flow example models what a MATPOWER case says, or refuses it by name."""

import numpy as np
import power_flow
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import savemat

from tests.optimize.problems import ipopt

# Both voltages are 1, and the line has no losses, so it carries 1000 sin(θ₁ − θ₂) MW.
BUS = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1, 1], [2, 2, 100, 0, 0, 0, 1, 1, 0, 230, 1, 1, 1]]
GEN = [[at, 0, 0, 100, -100, 1, 100, 1, 200, 0] for at in (1, 2)]
LINE = [1, 2, 0, 0.1, 0, 0, 0, 0, 0, 0, 1]
COSTS = [[2, 0, 0, 2, 10, 0], [2, 0, 0, 2, 30, 0]]
CASE = {"baseMVA": 100, "bus": BUS, "gen": GEN, "branch": [[*LINE, -360, 360]], "gencost": COSTS}
AT_TWO_DEGREES = 1000 * np.sin(np.radians(2))


@pytest.fixture(params=["case.m", "case.mat"])
def written(request, tmp_path):
    def write(**changes):
        path = tmp_path / request.param
        fields = {name: value for name, value in (CASE | changes).items() if value is not None}
        if path.suffix == ".mat":
            savemat(path, {"mpc": {"version": "2"} | fields})
        else:
            path.write_text("function mpc = case\n" + "".join(assignments("mpc", fields)))
        return path

    return write


def assignments(struct, fields):
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from assignments(f"{struct}.{name}", value)
        elif sparse.issparse(value):
            yield f"{struct}.{name} = sparse(1, 1, 1);\n"
        else:
            rows = "; ".join(" ".join(map(str, row)) for row in np.atleast_2d(value))
            yield f"{struct}.{name} = [{rows}];\n"


def dispatch(path):
    """Each generator's MW, and then each one's MVAr."""
    grid = power_flow.read_case(path)
    x = ipopt(**power_flow.model(**grid))[2]["x"]
    return 100 * x[2 * len(grid["bus"]) :].reshape(2, -1)


@pytest.mark.parametrize(
    ("line", "carried"),
    [
        (LINE, 100),
        ([*LINE, 0, 0], 100),
        ([*LINE, -360, 360], 100),
        ([*LINE, -2, 360], 100),
        ([*LINE, -360, 2], AT_TWO_DEGREES),
        ([*LINE, 2, 2], AT_TWO_DEGREES),
        ([*LINE, -360, 0], 0),
        ([2, 1, *LINE[2:], -2, 360], AT_TWO_DEGREES),
        ([2, 1, *LINE[2:], -360, 2], 100),
    ],
)
def test_each_angle_limit_counts_alone(written, line, carried):
    assert_allclose(dispatch(written(branch=[line]))[0], [carried, 100 - carried], atol=1e-4)


@pytest.mark.parametrize(("limits", "drawn"), [([0, -20], -20), ([10, 0], 10)])
def test_a_dispatchable_load_keeps_its_power_factor(written, limits, drawn):
    load = [2, 0, 0, *limits, 1, 100, 1, 0, -50]
    # Its benefit per MW falls from 12 to the price of 10 at half of its size.
    costs = [[2, 0, 0, 3, 0, 10, 0], [2, 0, 0, 3, 0, 30, 0], [2, 0, 0, 3, 0.04, 12, 0]]
    assert_allclose(
        dispatch(written(gen=[*GEN, load], gencost=costs))[:, 2], [-25, drawn / 2], 1e-5
    )


def test_a_load_with_two_reactive_limits_is_read_with_a_warning(written, capsys):
    power_flow.read_case(written(gen=[GEN[0], [2, 0, 0, 5, -5, 1, 100, 1, 0, -50]]))
    assert "load at bus 2 has no fixed power factor" in capsys.readouterr().err


def test_an_isolated_bus_is_dropped_with_its_branches_and_generators(written):
    path = written(
        bus=[[7, 4, *BUS[1][2:]], *BUS],
        gen=[[7, *GEN[0][1:]], *GEN],
        gencost=[[2, 0, 0, 2, 1, 0], *COSTS],
        branch=[[2, 7, *LINE[2:]], LINE],
    )
    assert_allclose(dispatch(path)[0], [100, 0], atol=1e-4)
    areas = power_flow.divide(power_flow.read_case(path), 2).values()
    assert sorted(label for area in areas for label in area["bus"][:, 0]) == [1, 2]


def test_empty_and_descriptive_fields_do_no_harm(written):
    assert_allclose(dispatch(written(A=[], dcline=[], areas=[1, 1]))[0], [100, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"A": sparse.csc_array(np.eye(8)), "u": 0}, "mpc.A holds the user's linear constraints"),
        ({"dcline": [[1, 2, 1, *[0] * 14]]}, "mpc.dcline holds DC lines"),
        ({"if": {"map": [1, 1]}}, "mpc.if holds interface flow limits"),
        ({"gen": [[*row, 0, 200, -9, 9, -5, 5] for row in GEN]}, "capability curves"),
        ({"gencost": None}, "no mpc.gencost"),
        ({"gencost": []}, "no mpc.gencost"),
        ({"gencost": COSTS * 2}, "only quadratic costs of active power"),
        ({"gencost": [[2, 0, 0, 3, 1, 0]] * 2}, "fewer coefficients"),
        ({"bus": None}, "no mpc.bus"),
        ({"branch": [LINE[:5]]}, "mpc.branch has 5 columns"),
        ({"branch": [[1, 9, *LINE[2:]]]}, "mpc.branch names bus 9"),
    ],
)
def test_what_is_not_modelled_or_is_missing_is_named(written, changes, cause):
    with pytest.raises(SystemExit, match=cause):
        power_flow.read_case(written(**changes))


@pytest.mark.parametrize("name", ["case.m", "case.mat", "case"])
def test_a_file_that_is_absent_or_no_case_gets_a_message(tmp_path, name):
    for _ in ("absent", "no case"):
        with pytest.raises(SystemExit, match=f"{name}: it"):
            power_flow.read_case(tmp_path / name)
        (tmp_path / name).write_text("words")
