"""Optimal matching on a line, by dynamic programming.

If two pairs cross, so that the lower target has the higher donor, swapping their donors makes neither the total nor
the longer distance larger. So some optimal matching keeps both lists in order, and it can be found as two sequences
are aligned. Let a pair earn a reward less its distance, and let F(i, j) be the most that the first i targets can earn
with the first j donors. The last target is left out, or the last donor is, or the two are paired:

    F(i, j) = max( F(i − 1, j),  F(i, j − 1),  F(i − 1, j − 1) + reward − |target i − donor j| ).

Only one row of F is kept. Each cell's choice is stored in two bits, from which the pairs are traced back. Positions
are whole numbers, so the sums are exact.
"""

from typing import NamedTuple

import numpy as np

from fastmatch_kernels.jit import Array, Longs, OutInts, OutLongs, kernel
from fastmatch_kernels.sets.greedy import NONE
from fastmatch_kernels.threads import stop_if_abandoned

# A cell's choice. With both bits set, either skip is as good, and the donor is skipped.
_PAIR, _SKIP_TARGET, _SKIP_DONOR = 0, 1, 2
_CHOICES_PER_WORD = 31  # of two bits each, which leaves the sign bit alone

# The programme returns to Python, so that Ctrl-C is seen, after this many words. They take about a tenth of a second.
_MOST_WORDS = 2_000_000


class Band(NamedTuple):
    """Targets and donors on a line, and the donors that each target may have. All four arrays ascend."""

    targets: Longs
    donors: Longs
    donor_start: Longs  # for each target
    donor_stop: Longs  # likewise; one past its last donor


class _Choices(NamedTuple):
    words: OutLongs
    first_word: Longs  # of each target


@kernel
def _fill_choices(band: Band, reward: int, first_target: int, best: OutLongs, choices: _Choices) -> int:
    """Compute F row by row in `best`, which starts as zeros. Stop after _MOST_WORDS, and give the next target."""
    targets, donors, donor_start, donor_stop = band
    # No target so far may have a donor from here on, so F is level beyond it.
    reached = donor_stop[first_target - 1] if first_target else 0
    for target in range(first_target, len(targets)):
        if choices.first_word[target] - choices.first_word[first_target] > _MOST_WORDS:
            return target
        for donor in range(reached, donor_stop[target]):
            best[donor + 1] = best[reached]
        reached = max(reached, donor_stop[target])

        without_either = without_donor = best[donor_start[target]]
        for start in range(donor_start[target], donor_stop[target], _CHOICES_PER_WORD):
            word = 0
            for offset in range(min(_CHOICES_PER_WORD, donor_stop[target] - start)):
                paired = without_either + reward - abs(targets[target] - donors[np.uint64(start + offset)])
                without_target = best[np.uint64(start + offset + 1)]
                with_donor = max(paired, without_target)
                choice = (without_target >= paired) * _SKIP_TARGET | (without_donor >= with_donor) * _SKIP_DONOR
                word |= choice << (2 * offset)
                without_donor = max(without_donor, with_donor)  # this cell's F, as the next cell sees it
                without_either = without_target
                best[np.uint64(start + offset + 1)] = without_donor
            choices.words[choices.first_word[target] + (start - donor_start[target]) // _CHOICES_PER_WORD] = word
    return len(targets)


@kernel
def _trace_back(band: Band, choices: _Choices, donor_of: OutInts) -> None:
    """Follow the choices back from the last cell. `donor_of` starts as NONE."""
    donors_left = len(band.donors)
    for target in range(len(band.targets) - 1, -1, -1):
        donors_left = min(donors_left, band.donor_stop[target])
        while donors_left > band.donor_start[target]:
            cell = donors_left - 1 - band.donor_start[target]
            word = choices.words[choices.first_word[target] + cell // _CHOICES_PER_WORD]
            choice = (word >> (2 * (cell % _CHOICES_PER_WORD))) & 0b11
            if choice == _SKIP_TARGET:
                break
            donors_left -= 1
            if choice == _PAIR:
                donor_of[target] = donors_left
                break


def align(band: Band, reward: int) -> Array:
    """Give each target's donor, or NONE, in the matching that earns most: `reward` for each pair, less its distance."""
    words_per_target = (band.donor_stop - band.donor_start + _CHOICES_PER_WORD - 1) // _CHOICES_PER_WORD
    first_word = np.concatenate([[0], np.cumsum(words_per_target)])
    choices = _Choices(words=np.empty(first_word[-1], np.int64), first_word=first_word)
    best = np.zeros(len(band.donors) + 1, np.int64)
    next_target = 0
    while next_target < len(band.targets):
        stop_if_abandoned()
        next_target = _fill_choices(band, reward, next_target, best, choices)
    donor_of = np.full(len(band.targets), NONE, np.int32)
    _trace_back(band, choices, donor_of)
    return donor_of
