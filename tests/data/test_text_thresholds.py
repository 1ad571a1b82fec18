"""Each check of a column's text has a case on either side of its threshold."""

import numpy as np
import pytest

from fastmatch.data.tables.column_summary import check_identifiers, summarise_columns
from fastmatch.data.tables.columns import read_column
from fastmatch.data.tables.spelling import check_text
from fastmatch.errors import InputError


def summarise(values, name="z"):
    return summarise_columns([], [read_column(name, values)])


def written(template, count):
    return [template.format(number) for number in range(1, count + 1)]


@pytest.mark.parametrize(
    ("cause", "refused", "accepted"),
    [
        ("numbers stored as text", written("{}", 21) * 3, written("{}", 20) * 3),
        ("different text in most rows", written("site {}", 21), written("site {}", 20)),
        ("different text in most rows", (written("site {}", 21) * 2)[1:], written("site {}", 21) * 2),
        ("numeric but for", ["1", "2"] * 10 + ["?"], ["1", "2"] * 9 + ["?"]),
        ("numeric but for", [*written("{}", 11), "?"], [*written("{}", 10), "?"]),
        ("numeric but for", ["1", "2"] * 10 + ["?"], ["1"] * 20 + ["?"]),
        ("holds dates", [*written("2020-01-{}", 2), "a"], [*written("2020-01-{}", 2), "a", "b"]),
        ("holds dates", written("2020-01-{}", 2), written("2020-01-{}", 1)),
        ("holds amounts", [*written("{} kg", 11), "?"], [*written("{} kg", 10), "?"]),
        (
            "holds amounts",
            (written("{} kg", 11) + written("site {}", 10)) * 2,
            (written("{} kg", 11) + written("site {}", 11)) * 2,
        ),
    ],
)
def test_a_refusal_and_its_nearest_accepted_case(cause, refused, accepted):
    check_text("z", summarise(accepted).levels["z"].counts)
    with pytest.raises(InputError, match=cause):
        check_text("z", summarise(refused).levels["z"].counts)


def test_how_many_amounts_make_a_number():
    assert list(summarise(written("{} mg", 11)).amounts_in_text()) == ["z"]
    assert not summarise(written("{} mg", 10)).amounts_in_text()
    assert [note.code for note in summarise(written("{} mg", 3)).notes()] == ["amounts-used-as-categories"]
    assert not summarise(written("{} mg", 2)).notes()

    summary = summarise(np.arange(11))
    summary.amounts = summarise(written("{} mg", 11)).amounts_in_text()
    assert [note.code for note in summary.notes()] == ["amounts-read-as-numbers"]


def test_how_many_distinct_rows_make_an_identifier():
    check_identifiers(summarise(np.arange(20), "patient_id"))
    check_identifiers(summarise(np.arange(21), "lipid"))
    with pytest.raises(InputError, match="looks like an identifier"):
        check_identifiers(summarise(np.arange(21), "patient_id"))
