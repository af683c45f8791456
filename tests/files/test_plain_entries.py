import io
import itertools
import re

import numpy as np
import pytest

from dcg_net.files.plain_entries import is_plain, read_plain

NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"


def by_expression(line, positions):
    return re.fullmatch(rf" *((\d+ +){{{positions}}}{NUMBER} *)?", line) is not None


@pytest.mark.parametrize(("before", "positions"), [("", 0), ("1", 2), ("1 1 1.", 2)])
def test_every_short_line_is_judged_as_a_regular_expression_judges_it(before, positions):
    for length in range(5):
        for characters in itertools.product("1 .-e,", repeat=length):
            line = before + "".join(characters)
            assert is_plain(f"{line}\n".encode(), positions) == by_expression(line, positions), line


@pytest.mark.parametrize("shift", range(64))
def test_lines_may_straddle_words(shift):
    start = b"\n" * shift + b"  12   345 -1.250000000000000000e+003 \n"
    assert is_plain(start + b"7 8 .5E1\n", 2)
    assert not is_plain(start + b"7 8 1.5-300\n" + start, 2)


def test_what_scipy_is_trusted_with_it_reads_as_python_does():
    mantissas = ["0", "007", "1.", ".5", "0.1", "9007199254740993", "0." + "3" * 40]
    exponents = ["", "e5", "E+05", "e-003", "e-320", "e-999"]
    numbers = ["".join(parts) for parts in itertools.product(["", "-"], mantissas, exponents)]
    _, _, values = read_plain(io.BytesIO("\n".join(numbers).encode()), (0, 0), len(numbers), 0)
    assert values.tolist() == [float(number) for number in numbers]


def test_ordinary_spellings_take_the_fast_way():
    body = b"  1\t2  1.5D+03\r\n\r\n2 1 -.25 \r\n2 2 7.\n1 1 1e-003"
    row, column, values = read_plain(io.BytesIO(body), (2, 2), 4, 2)
    assert (row.tolist(), column.tolist()) == ([0, 1, 1, 0], [1, 0, 1, 0])
    assert values.tolist() == [1500, -0.25, 7, 0.001]


def test_a_flaw_in_a_later_piece_is_found():
    body = b"1 1 0.5\n" * 300_000
    assert np.all(read_plain(io.BytesIO(body), (1, 1), 300_000, 2)[2] == 0.5)
    assert read_plain(io.BytesIO(body + b"1 1 1,5\n"), (1, 1), 300_001, 2) is None
