"""Scores fastmatch on the 2016 ACIC competition, beside DoubleML: `python acic.py FOLDER [REPLICATION ...]`.

The data are those of Dorie, Hill, Shalit, Scott and Cervone (2019), from the R package aciccomp2016. FOLDER holds
covariates.csv.gz and, for each replication R, z-R.csv.gz and y-R.csv.gz (a column for each setting) and
truth-R.csv.gz (a row for each, with satt, patt and sd). If it holds answers-R.csv.gz, the best entrants are shown too.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "speed"))
from learned_calls import Interval, doubleml_att, fastmatch_att
from timing import duration, table, write_section

Analysis = Callable[[pd.DataFrame, list[str]], Interval]

# Each analysis, and the true effect on the treated that it aims at: the population's (patt) or the sample's (satt).
ANALYSES: dict[str, tuple[Analysis, str]] = {
    "fastmatch": (fastmatch_att, "patt"),
    'fastmatch, `scores="boosted", variance="sample"`': (
        partial(fastmatch_att, scores="boosted", variance="sample"),
        "satt",
    ),
    'fastmatch, `correction="linear"`': (partial(fastmatch_att, correction="linear"), "patt"),
    "DoubleML with LightGBM": (doubleml_att, "patt"),
}


def summary(name: str, answers: pd.DataFrame, target: str) -> list[str]:
    """One row of the table. `answers` has a row for each data set, with an interval and the true effects."""
    error = np.sqrt((((answers.estimate - answers.satt) / answers.sd) ** 2).mean())
    covered = ((answers.lower <= answers[target]) & (answers[target] <= answers.upper)).mean()
    width = ((answers.upper - answers.lower) / answers.sd).mean()
    described = "sample" if target == "satt" else "population"
    seconds = duration(answers.seconds.median()) if "seconds" in answers else ""
    return [name, f"{error:.4f}", f"{covered:.0%}", described, f"{width:.3f}", seconds]


def score_table(folder: Path, replications: list[str]) -> str:
    x = pd.read_csv(folder / "covariates.csv.gz")
    answers = {name: [] for name in ANALYSES}
    entrants_answers = []
    for replication in replications:
        z, y, truths = (pd.read_csv(folder / f"{name}-{replication}.csv.gz") for name in ("z", "y", "truth"))
        if (path := folder / f"answers-{replication}.csv.gz").exists():
            entrants_answers.append(pd.read_csv(path).merge(truths))
        for name, (analyse, _) in ANALYSES.items():
            for setting, truth in truths.iterrows():
                data = x.assign(z=z.iloc[:, setting], y=y.iloc[:, setting])
                start = time.perf_counter()
                interval = analyse(data, list(x))
                answers[name].append({**truth, **interval._asdict(), "seconds": time.perf_counter() - start})

    rows = [summary(name, pd.DataFrame(answers[name]), target) for name, (_, target) in ANALYSES.items()]
    if entrants_answers:
        by_entrant = pd.concat(entrants_answers).groupby("entrant")
        entrant_rows = [summary(f"the entrant `{name}`", entries, "satt") for name, entries in by_entrant]
        rows += sorted(entrant_rows, key=lambda row: row[1])[:2]  # the two with the least error
    return table(["", "error", "95% interval covers", "the effect in the", "width", "median time"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write_section("validity.md", "acic", score_table(Path(sys.argv[1]), sys.argv[2:] or ["1", "2"]))
