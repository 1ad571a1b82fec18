import pandas as pd
import pytest

import fastmatch as fm
from cohorts import REFERENCE
from fastmatch.estimators import risks


@pytest.fixture
def cohort():
    """Three arms, times tied in whole days from zero, and two kinds of event."""
    table = pd.read_csv(REFERENCE / "survival.csv")
    return table.assign(died=(table.status > 0).astype(int))


@pytest.fixture
def design(cohort):
    return fm.match("arm", ["x1", "x2"], data=cohort, matches=2)


@pytest.fixture
def usual_variances(monkeypatch):
    """Risks keep the design's variance however few their events are, as the bands do."""
    monkeypatch.setattr(risks, "FEW_EVENTS", 0)
