import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from fastmatch.errors import InputError
from fastmatch.results.effects import Effects

FIXTURES = Path(__file__).parents[1] / "fixtures"
PLAIN, POOLED = ((FIXTURES / f"effects-{name}.json").read_text() for name in ("plain", "pooled"))


def test_format_1_stays_readable():
    plain, pooled = Effects.from_json(PLAIN), Effects.from_json(POOLED)
    assert (plain.arms, plain.reference, plain.warnings) == (("a", "b"), "a", ("Overlap is thin.",))
    assert plain.options == {"method": "gps", "matches": 1, "correction": "linear"}
    assert plain.global_test().statistic == pytest.approx(1 / 0.5)
    assert pooled.pairwise().std_error[0] ** 2 == pytest.approx(0.5 + 1.5 * 0.5)
    assert "(D2)" in str(pooled)
    assert json.loads(plain.to_json()) == json.loads(PLAIN)
    assert json.loads(pooled.to_json()) == json.loads(POOLED)


@pytest.mark.parametrize("arms", [(0, 1), (False, True), ("0", "1"), (0.0, 1.0), (2**70, 'é"\n'), (1, True)])
def test_round_trip_is_exact(arms):
    generator = np.random.default_rng(0)
    analysis = replace(Effects.from_json(PLAIN)._analysis, reference=arms[0], targets=np.int64(3))
    result = Effects(arms, generator.normal(size=2), np.cov(generator.normal(size=(2, 9))), analysis)
    restored = Effects.from_json(result.to_json())
    assert repr((restored.arms, restored.reference)) == repr((arms, arms[0]))
    assert restored._analysis == analysis
    assert (restored.means == result.means).all()
    assert (restored.covariance == result.covariance).all()


def test_json_is_strict():
    with pytest.raises(InputError, match="not a number"):
        replace(Effects.from_json(PLAIN), means=[np.nan, 1]).to_json()


def test_newer_format():
    with pytest.raises(InputError, match="Upgrade"):
        Effects.from_json('{"format": 4}')


@pytest.mark.parametrize("text", ["", "[]", "{}", "null", PLAIN[:-20], None, b"\xff"])
def test_broken_text(text):
    with pytest.raises(InputError, match="not the text"):
        Effects.from_json(text)


@pytest.mark.parametrize(
    "change",
    [
        {"format": 0},
        {"arms": ["a", "a"]},
        {"means": [1]},
        {"means": [1, None]},
        {"means": [1, np.nan]},
        {"covariance": [[1, 2], [2, 1]]},
        {"covariance": [[1, 0.5], [0, 1]]},
        {"reference": "z"},
        {"warnings": "text"},
        {"imputations": {"means": [[1, 2]]}},
    ],
)
def test_broken_fields(change):
    with pytest.raises(InputError, match=f"{next(iter(change))}|NaN"):
        Effects.from_json(json.dumps(json.loads(PLAIN) | change))


def test_pickles_of_format_1_open_whole():
    stored = pickle.loads((FIXTURES / "results-1.pickle").read_bytes())
    for name, text in zip(("plain", "pooled"), stored["json"], strict=True):
        assert stored[name].to_json() == Effects.from_json(text).to_json()
    assert stored["test"].p_value in [stored[name].global_test().p_value for name in ("plain", "pooled")]
    assert not stored["region"].contains([1e3, 1e3, 0])
    assert stored["balance"].table.to_numpy().tolist() == stored["balance table"]


def test_a_pickle_holds_the_stored_format():
    effects = Effects.from_json(PLAIN)
    assert effects.to_json().encode() in pickle.dumps(effects)
    assert b"Analysis" not in pickle.dumps(effects)
