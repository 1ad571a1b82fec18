"""The paper's application, rehearsed on the full NHEFS table, where weight change, income and cholesterol have gaps.

The paper is Scotina, Beaudoin and Gutman (2020). The script fills the gaps 20 times. It estimates the effects of
exercise among those who take much of it in four ways, and pools each over the 20 tables.
It needs the data: pip install causaldata
"""

import pandas as pd
from causaldata import nhefs

import fastmatch as fm

EXERCISE = {"0": "much", "1": "moderate", "2": "little"}
OUTCOME = "wt82_71"
COVARIATES = [
    "age",
    "sex",
    "race",
    "education",
    "income",
    "cholesterol",
    "smokeintensity",
    "smokeyrs",
    "active",
    "wt71",
]


def analyse(table: pd.DataFrame) -> dict[str, fm.Effects]:
    """The paper's basic (B-N), bias-corrected (BC-N), weighted (IPW) and doubly robust (DR) estimates."""
    matched = fm.match("exercise", COVARIATES, data=table, reference="much", method="vector")
    weighted = fm.weight("exercise", COVARIATES, data=table, reference="much")
    return {
        "B-N": matched.estimate(OUTCOME, correction=None, variance="published"),
        "BC-N": matched.estimate(OUTCOME, correction="linear", variance="published"),
        "IPW": weighted.estimate(OUTCOME),
        "DR": weighted.estimate(OUTCOME, correction="linear"),
    }


def main() -> None:
    smokers = nhefs.load_pandas().data[[OUTCOME, "exercise", *COVARIATES]]
    smokers = smokers.assign(exercise=smokers["exercise"].cat.rename_categories(EXERCISE))
    print(f"{len(smokers):,} smokers, {smokers.isna().any(axis=1).sum()} of them with a missing value")
    results = [analyse(table) for table in fm.impute(smokers, "exercise", imputations=20, seed=0)]
    for name in results[0]:
        print(f"\n== {name} ==")
        print(fm.pool([result[name] for result in results], test="D2"))


if __name__ == "__main__":
    main()
