"""Sends rows down a tree, eight at a time. `trees.py` says how a row passes down.

On each level a row reaches one node, and has a bin in that node's feature. Together these are the row's *cell*:

    cell = BINS · (the node's place among the nodes of its root on that level) + bin.

A root has at most four nodes on a level, so a cell fits a byte. Their tables lie side by side, so the cell is also the
position of the row's value among them.

A word holds the bytes of eight rows. Bins are below 64, so no sum or product here carries from one byte into the next,
and ordinary arithmetic on a word is the same arithmetic on each of its rows. In a *flag*, each byte is 0 or 1.
"""

from typing import NamedTuple

from fastmatch_kernels.boost.binning import BIN_BITS, BINS, ROWS_PER_WORD, ByteColumns
from fastmatch_kernels.jit import Ints, Longs, OutLongs, helper

_ONE_IN_EACH_BYTE = 0x0101010101010101
_LAST_BIN = BINS - 1


class Root(NamedTuple):
    """One root of a tree, with the features and the knots of the tree's nodes."""

    number: int  # among the tree's roots
    roots: int  # how many the tree has
    features: Ints
    knots: Ints


@helper
def first_node(root: Root, level: int) -> int:
    """Give the first of a root's nodes on a level, which is counted from 0. The others follow it."""
    return (root.roots << level) - root.roots + (root.number << level)


@helper
def _headroom(knot: int) -> int:
    """Give the word whose bytes lift the bins above a knot, and no others, to BINS or more."""
    return max(_LAST_BIN - int(knot), 0) * _ONE_IN_EACH_BYTE


@helper
def _goes_up(bins: int, headroom: int) -> int:
    """Flag the rows whose bins are above the knot."""
    return ((bins + headroom) >> BIN_BITS) & _ONE_IN_EACH_BYTE


@helper
def _either(flag: int, if_set: int, otherwise: int) -> int:
    """Take each byte from one of two words whose bytes are below BINS."""
    return otherwise ^ ((if_set ^ otherwise) & (flag * _LAST_BIN))


@helper
def _find_root_cells(bins: ByteColumns, root: Root, first_word: int, cells: OutLongs) -> None:
    root_bins = bins.by_word[root.features[root.number], first_word:]
    for word in range(len(cells)):
        cells[word] = root_bins[word]


@helper
def _find_child_cells(bins: ByteColumns, root: Root, first_word: int, cells: OutLongs) -> None:
    root_bins = bins.by_word[root.features[root.number], first_word:]
    headroom = _headroom(root.knots[root.number])
    child = first_node(root, 1)
    lower_bins = bins.by_word[root.features[child], first_word:]
    upper_bins = bins.by_word[root.features[child + 1], first_word:]
    for word in range(len(cells)):
        goes_up = _goes_up(root_bins[word], headroom)
        cells[word] = (goes_up << BIN_BITS) | _either(goes_up, upper_bins[word], lower_bins[word])


@helper
def _find_grandchild_cells(bins: ByteColumns, root: Root, first_word: int, child_cells: Longs, cells: OutLongs) -> None:
    child = first_node(root, 1)
    lower_headroom = _headroom(root.knots[child])
    upper_headroom = _headroom(root.knots[child + 1])
    grandchild = first_node(root, 2)
    bins_0 = bins.by_word[root.features[grandchild], first_word:]
    bins_1 = bins.by_word[root.features[grandchild + 1], first_word:]
    bins_2 = bins.by_word[root.features[grandchild + 2], first_word:]
    bins_3 = bins.by_word[root.features[grandchild + 3], first_word:]
    for word in range(len(cells)):
        went_up = (child_cells[word] >> BIN_BITS) & _ONE_IN_EACH_BYTE
        child_bins = child_cells[word] & (_LAST_BIN * _ONE_IN_EACH_BYTE)
        goes_up = _goes_up(child_bins, _either(went_up, upper_headroom, lower_headroom))
        below_lower_child = _either(goes_up, bins_1[word], bins_0[word])
        below_upper_child = _either(goes_up, bins_3[word], bins_2[word])
        place = 2 * went_up + goes_up
        cells[word] = (place << BIN_BITS) | _either(went_up, below_upper_child, below_lower_child)


@helper
def find_cells(
    bins: ByteColumns, root: Root, level: int, start: int, stop: int, cells: ByteColumns, column: int
) -> None:
    """Write to one column of `cells` the cells on a level of the rows from `start` to `stop`.

    Level 2 needs level 1 in the column before, which for the first column is the last. The other rows of the first word
    and of the last get cells too, as if they had this root.
    """
    first_word = start // ROWS_PER_WORD
    stop_word = (stop + ROWS_PER_WORD - 1) // ROWS_PER_WORD
    words = cells.by_word[column, first_word:stop_word]
    if level == 0:
        _find_root_cells(bins, root, first_word, words)
    elif level == 1:
        _find_child_cells(bins, root, first_word, words)
    else:
        column_before = (column if column > 0 else len(cells.by_word)) - 1
        _find_grandchild_cells(bins, root, first_word, cells.by_word[column_before, first_word:], words)
