"""A cell's number does not depend on the cells around it."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from controller_service.recordings.cells import Column
from controller_service.recordings.numbers import read_numbers

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)
PIECES = [*"0179.,-+eE _\t\n\"'", "", "000", "True", "off", "nan", "inf", "NA", "0x"]
odd_cells = st.lists(st.sampled_from(PIECES), max_size=5).map("".join)
marks = st.sampled_from(["point", "comma"])


def numbers(cells, mark):
    """As a part of a longer column, whose other part settles that it has no unit."""
    column = Column([np.array([b"1"] * 6), np.array([cell.encode() for cell in cells], "S")])
    return read_numbers([column], ["x"], np.arange(len(column)), ";", mark)[0][6:]


@quick
@given(st.lists(odd_cells, min_size=1, max_size=4), marks)
@example(["1\n7", ""], "point")
@example(["True", "7"], "point")
def test_a_cell_reads_the_same_alone_among_others_and_beside_a_bad_one(cells, mark):
    alone = [numbers([cell], mark)[0] for cell in cells]
    assert_array_equal(numbers(cells, mark), alone)
    assert_array_equal(numbers([*cells, "Bad"], mark), [*alone, np.nan])


@quick
@given(st.lists(st.floats(-1e29, 1e29), min_size=1), marks, st.sampled_from(["{!r}", "{:.25f}", " {:+.16E} "]))
@example([8.44649288935901e-32], "point", " {:+.16E} ")
def test_every_digit_counts_as_it_does_in_python(values, mark, form):
    cells = [form.format(value) for value in values]
    written = [cell.replace(".", ",") if mark == "comma" else cell for cell in cells]
    assert_array_equal(numbers(written, mark), [float(cell) for cell in cells])


@pytest.mark.parametrize("cell", ["1_000", "0x10", "1e400", "inf", "1\n2", ""])
def test_what_only_a_program_would_take_for_a_number_is_a_bad_cell(cell):
    assert_array_equal(numbers(["1.5", cell, "2"], "point"), [1.5, np.nan, 2])
