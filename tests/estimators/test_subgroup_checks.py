"""Subgroups whose donors come from other levels, and levels too small to judge."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso

import fastmatch as fm

pytestmark = pytest.mark.filterwarnings("ignore::fastmatch.FastmatchWarning")


def cohort(rows=4000):
    """The arm has no effect. Kidney disease raises the risk, and the side of the ward does not."""
    rng = np.random.default_rng(0)
    age, kidney = rng.normal(size=rows), rng.random(rows) < 0.2
    arm = (rng.random(rows) < 1 / (1 + np.exp(-age / 2))) * 1
    event = (rng.random(rows) < 0.05 + 0.3 * kidney) * 1
    return pd.DataFrame({"age": age, "kidney": kidney, "side": rng.integers(0, 2, rows), "arm": arm, "event": event})


def by(column, **options):
    return fm.estimate("event", "arm", ["age"], data=cohort(), reference=1, by=column, **options)


def test_a_plain_bias_from_outside_donors_is_refused():
    with pytest.raises(fm.InputError, match="exact='kidney'"):
        by("kidney", correction=None)


def test_outside_donors_without_a_plain_bias_draw_a_warning():
    assert "outside-donors" in [warning.code for warning in by("side", correction=None).warnings]


@pytest.mark.parametrize("options", [{"correction": None, "exact": "kidney"}, {}, {"correction": Lasso()}])
def test_the_remedies_find_no_effect(options):
    result = by("kidney", **options)
    assert result[True].versus(0).p_value[0] > 0.05
    assert "outside-donors" not in [warning.code for warning in result.warnings]


def test_a_level_too_small_to_judge_is_left_out_of_the_test():
    table = cohort(600).assign(y=np.random.default_rng(1).normal(size=600))
    table.loc[table.groupby("arm").head(2).index, ["side", "y"]] = [2, 0.0]
    table.loc[(table.side == 2) & (table.arm == 1), "y"] = 9.0
    options = {"reference": 1, "exact": "side", "by": "side", "correction": None}
    result = fm.estimate("y", "arm", ["age"], data=table, **options)
    without = fm.estimate("y", "arm", ["age"], data=table[table.side < 2], **options)
    assert result.interaction_test().df == 1
    assert result.interaction_test().p_value == pytest.approx(without.interaction_test().p_value, abs=0.02)
    assert "without side = 2, too small to judge" in str(result)
    assert fm.pool([result, result]).interaction_test().p_value == pytest.approx(result.interaction_test().p_value)
    with pytest.raises(fm.InputError, match="no two levels"):
        fm.estimate("y", "arm", ["age"], data=table[table.side > 0], **options).interaction_test()
