"""The row pass: its examples are true, and its blocks add up to the whole matrix."""

import doctest

import numpy as np
import pytest

from fastmatch.data import notation, rows, vectors
from fastmatch.data.rows import MemoryRows, Rows
from fastmatch_kernels.threads import SERIAL


@pytest.mark.parametrize("module", [rows, vectors, notation])
def test_the_example_that_opens_a_module_is_true(module):
    failed, attempted = doctest.testmod(module)
    assert attempted > 0
    assert failed == 0


def test_blocks_cover_every_row_and_are_merged_in_order():
    row_numbers = np.arange(200_000.0)
    blocks = MemoryRows(row_numbers[:, None]).run(SERIAL, lambda block: [block[:, 0]])
    assert len(blocks) > 1
    np.testing.assert_array_equal(np.concatenate(blocks), row_numbers)


def test_indicators_made_for_each_block_equal_those_that_are_stored():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 2))
    code = rng.integers(0, 3, 50)
    expected = np.column_stack([x, np.eye(3)[code]])
    np.testing.assert_array_equal(MemoryRows(x).with_indicators(code, 3, SERIAL).matrix, expected)
    unstored = Rows.with_indicators(MemoryRows(x), code, 3, SERIAL)
    np.testing.assert_array_equal(unstored.run(SERIAL, np.copy), expected)
    np.testing.assert_array_equal(unstored.subset(code > 0).run(SERIAL, np.copy), expected[code > 0])
