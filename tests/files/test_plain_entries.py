import io
import itertools
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcg_net.files.formats.plain_entries import read_plain

NUMBER = r"-?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
SIZE = 10**7


def fast(text, count, positions):
    read = read_plain(io.BytesIO(text.encode()), (SIZE, SIZE), count, positions)
    columns = read and [array.tolist() for array in (read if positions else read[2:])]
    return read and list(zip(*columns, strict=True))


def by_expression(text, count, positions):
    lines = [line for line in text.split("\n") if line.strip(" ")]
    found = [re.fullmatch(rf" *{'([0-9]+) +' * positions}({NUMBER}) *", line) for line in lines]
    if len(lines) != count or not all(found):
        return None
    entries = [(*(int(k) - 1 for k in m.groups()[:-1]), float(m.groups()[-1])) for m in found]
    return entries if all(0 <= k < SIZE for entry in entries for k in entry[:-1]) else None


@pytest.mark.parametrize(("before", "positions"), [("", 0), ("1", 2), ("1 1 1.", 2)])
@pytest.mark.parametrize("length", [0, 1, 2, 3, 4])
@pytest.mark.slow
def test_every_short_line_is_read_as_a_regular_expression_reads_it(before, positions, length):
    for characters in itertools.product("1 .-e,", repeat=length):
        line = before + "".join(characters)
        assert fast(line, 1, positions) == by_expression(line, 1, positions), line


@pytest.mark.parametrize(
    "text",
    [
        "1 2.5\n1 1 1 1",
        "1 2.5\n1 1 1 nan",
        "1 2-3\n1 1 1 NAN",
        "1 1 1 1 1 1\n\n",
        "1 1\n1 1 1 1",
        "1 2.5\n1 1 1 1\0",
        "1 1 1\n1 1 1.5-300",
        "1 1 1\n1 1 0x10",
        "1 1 1\n1 1 50%",
    ],
)
def test_one_flaw_does_not_hide_another(text):
    assert fast(text, 2, 2) is None


@given(st.lists(st.text("12 .-+e,\0%n\x0b", max_size=4), min_size=6, max_size=6))
def test_damage_is_never_read_as_something_else(noise):
    text = "1{} 2{} 3.5{}\n{}2 1{} -4e1{}".format(*noise)
    assert fast(text, 2, 2) in (None, by_expression(text, 2, 2))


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


def test_a_piece_of_blank_lines_is_not_the_end():
    body = "1 1 1\n" + "\n" * 600_000 + "2 2 2\n"
    assert fast(body, 2, 2) == [(0, 0, 1), (1, 1, 2)]
    assert fast(body, 1, 2) is None
