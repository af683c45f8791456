"""The examples read a MATPOWER case only if its tables are all that there is to it."""

import importlib

import pytest
from matpower_case import read_tables

CASE = """\
function mpc = feeder
% In 100% of cases, mpc.bus(:, 3) = 0 would be wrong.
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % kW
    1 3 0 0 0 0 1 1 0 12.66 1 1 1;
    2 1 100 60 0 0 1 1 0 12.66 1 1.1 0.9;
];
mpc.gen = [
    1 0 0 Inf -10 1 100 1 10 0;
];
mpc.branch = [
    1 2 0.0922 4.7e-2 0 0 0 0 0 0 1 -360 360;
];
mpc.gencost = [
    2 0 0 3 0 20 0;
];
"""


def test_code_that_changes_no_table_does_no_harm(tmp_path):
    harmless = "Vbase = mpc.bus(1, 10) * 1e3;\n%{\nmpc.bus(:, 3) = 0;\n%}\nok = mpc.baseMVA == 1;\n"
    (tmp_path / "feeder.m").write_text(CASE + harmless)
    case = read_tables(tmp_path / "feeder.m")
    assert (case.branch.BR_X.tolist(), case.bus.PD.tolist()) == ([0.047], [0, 100])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CASE + "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [3 4]) / 16;", "18: mpc.branch is"),
        (CASE + "disp('5%'); mpc.bus(mpc.bus(:, 2) == 1, 3) = 0;", "18: mpc.bus is changed"),
        (CASE + "mpc.baseMVA = 100;", "18: mpc.baseMVA is changed"),
        (CASE + "mpc = scale_load(2, mpc);", "18: mpc is changed"),
        (CASE.replace("20 0;\n]", "20 0;\n] / 1e3"), "15: mpc.gencost is changed"),
        (CASE.replace("= 10;", "= 50/3;"), "4: '50/3' in mpc.baseMVA"),
        (CASE.replace("0 12.66 1 1.1", "0 12/sqrt(3) 1 1.1"), "7: '12/sqrt(3)' in mpc.bus"),
    ],
    ids=lambda text: text[-20:],
)
def test_code_that_makes_the_numbers_is_refused(tmp_path, text, cause):
    (tmp_path / "feeder.m").write_text(text)
    with pytest.raises(SystemExit, match="savecase") as refusal:
        read_tables(tmp_path / "feeder.m")
    assert f"feeder.m, line {cause}" in str(refusal.value)


@pytest.mark.slow
@pytest.mark.parametrize("example", ["grid", "power_flow"])
def test_both_examples_refuse_it(tmp_path, example):
    (tmp_path / "feeder.m").write_text(CASE + "mpc.branch(:, 3:4) = mpc.branch(:, 3:4) / 16;")
    with pytest.raises(SystemExit, match="units are converted"):
        importlib.import_module(example).read_case(tmp_path / "feeder.m")


@pytest.mark.slow
def test_the_public_cases_are_plain_tables(public_data):
    buses = [len(read_tables(path).bus) for path in public_data.glob("grids/*.m")]
    assert min(buses) == 14


@pytest.mark.parametrize(
    "data",
    [
        CASE.replace("\n", "\r\n").encode("utf-16"),
        CASE.replace("kW", "Größe").replace("\n", "\r").encode("cp1252"),
        CASE.replace("1 1 1;\n", "1 1 1; ").encode("utf-8-sig"),
        CASE.replace("mpc.version", "% mpc.bus = [1 2 3];\nmpc.version").encode(),
    ],
    ids=["wide", "legacy", "one line", "commented table"],
)
def test_other_spellings_give_the_same_tables(tmp_path, data):
    (tmp_path / "feeder.m").write_bytes(data)
    assert read_tables(tmp_path / "feeder.m").bus.PD.tolist() == [0, 100]


def test_a_short_row_is_refused(tmp_path):
    (tmp_path / "feeder.m").write_text(CASE.replace(" 1.1 0.9", ""))
    with pytest.raises(SystemExit, match=r"line 7: this row of mpc\.bus has 11 numbers"):
        read_tables(tmp_path / "feeder.m")
