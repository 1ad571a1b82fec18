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
from learned_calls import double_ml, ours
from timing import duration, table, write_section

Analysis = Callable[[pd.DataFrame, list[str]], tuple[float, float, float]]


ANALYSES: dict[str, tuple[Analysis, str]] = {
    "fastmatch": (ours, "patt"),
    'fastmatch, `scores="boosted", variance="sample"`': (partial(ours, scores="boosted", variance="sample"), "satt"),
    'fastmatch, `correction="linear"`': (partial(ours, correction="linear"), "patt"),
    "DoubleML with LightGBM": (double_ml, "patt"),
}


def summary(name: str, answers: pd.DataFrame, target: str) -> list[str]:
    error = np.sqrt((((answers.estimate - answers.satt) / answers.sd) ** 2).mean())
    covered = ((answers.lower <= answers[target]) & (answers[target] <= answers.upper)).mean()
    width, whom = ((answers.upper - answers.lower) / answers.sd).mean(), "sample" if target == "satt" else "population"
    seconds = duration(answers.seconds.median()) if "seconds" in answers else ""
    return [name, f"{error:.4f}", f"{covered:.0%}", whom, f"{width:.3f}", seconds]


def scored(folder: Path, replications: list[str]) -> str:
    x, found, entrants = pd.read_csv(folder / "covariates.csv.gz"), {name: [] for name in ANALYSES}, []
    for replication in replications:
        z, y, truth = (pd.read_csv(folder / f"{name}-{replication}.csv.gz") for name in ("z", "y", "truth"))
        if (path := folder / f"answers-{replication}.csv.gz").exists():
            entrants.append(pd.read_csv(path).merge(truth))
        for name, (analyse, _) in ANALYSES.items():
            for setting, known in truth.iterrows():
                data, start = x.assign(z=z.iloc[:, setting], y=y.iloc[:, setting]), time.perf_counter()
                answer = dict(zip(("estimate", "lower", "upper"), analyse(data, list(x)), strict=True))
                found[name].append({**known, **answer, "seconds": time.perf_counter() - start})
    rows = [summary(name, pd.DataFrame(found[name]), target) for name, (_, target) in ANALYSES.items()]
    if entrants:
        others = [summary(f"the entrant `{name}`", own, "satt") for name, own in pd.concat(entrants).groupby("entrant")]
        rows += sorted(others, key=lambda row: row[1])[:2]
    return table(["", "error", "95% interval covers", "the effect in the", "width", "median time"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write_section("validity.md", "acic", scored(Path(sys.argv[1]), sys.argv[2:] or ["1", "2"]))
