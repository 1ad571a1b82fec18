"""Scores fastmatch on the ACIC competitions of 2016 and 2017, and rewrites their tables in docs/validity.md.

The data come from the R packages aciccomp2016 (Dorie, Hill, Shalit, Scott and Cervone, 2019) and aciccomp2017 (Hahn,
Dorie and Murray). The folder holds these files, each ending in .csv.gz, where R is a replication of 2016, or "2017":

    covariates, covariates-2017    a row for each person
    z-R, y-R                       the treatment and the outcome, with a column for each data set
    truth-R                        a row for each data set, with sd, the outcome's standard deviation. For 2016 it has
                                   setting, replication, satt and patt. For 2017 it has catt, and confounding (0 or 1).
    answers-R                      the answers of 2016's entrants: setting, replication, entrant, estimate, lower, upper

The true effects on the treated are the sample's (satt), the population's (patt), and the mean of the treated units'
expected effects (catt). Errors and widths are in standard deviations of the outcome.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import fastmatch as fm

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "speed"))
from learned_calls import Interval, doubleml_att
from timing import duration, table, write_section

Analysis = Callable[[pd.DataFrame, list[str]], Interval]


def fastmatch_att(data: pd.DataFrame, covariates: list[str], **options: str) -> Interval:
    row = fm.estimate("y", "z", covariates, data=data, reference=1, threads=1, **options).versus(0).iloc[0]
    return Interval(row.estimate, row.lower, row.upper)


# Each analysis of 2016, with the true effect that its interval aims at.
ANALYSES_2016: dict[str, tuple[Analysis, str]] = {
    "fastmatch": (fastmatch_att, "patt"),
    'fastmatch, `scores="boosted", variance="sample"`': (
        partial(fastmatch_att, scores="boosted", variance="sample"),
        "satt",
    ),
    'fastmatch, `correction="linear"`': (partial(fastmatch_att, correction="linear"), "patt"),
}
ANALYSES_2017: dict[str, Analysis] = {
    "fastmatch": fastmatch_att,
    'fastmatch, `scores="boosted"`': partial(fastmatch_att, scores="boosted"),
}
DOUBLEML = "DoubleML with LightGBM"
BEST_ENTRANTS_SHOWN = 2


def read(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(folder / f"{name}.csv.gz")


def answers_of(analyse: Analysis, folder: Path, x: pd.DataFrame, replications: list[str]) -> pd.DataFrame:
    """A row for each data set, with its true effects, the analysis's interval and the processor time that it took."""
    rows = []
    for replication in replications:
        z, y, truths = (read(folder, f"{name}-{replication}") for name in ("z", "y", "truth"))
        for position, truth in truths.iterrows():
            data = x.assign(z=z.iloc[:, position], y=y.iloc[:, position])
            start = time.process_time()
            interval = analyse(data, list(x))
            rows.append({**truth, **interval._asdict(), "seconds": time.process_time() - start})
    return pd.DataFrame(rows)


def accuracy(answers: pd.DataFrame, truth: str, target: str) -> list[str]:
    """The root mean square error against `truth`, the share of intervals that hold `target`, and their mean width."""
    error = np.sqrt((((answers.estimate - answers[truth]) / answers.sd) ** 2).mean())
    covered = answers[target].between(answers.lower, answers.upper).mean()
    width = ((answers.upper - answers.lower) / answers.sd).mean()
    return [f"{error:.4f}", f"{covered:.0%}", f"{width:.3f}"]


def table_2016(folder: Path, replications: list[str], with_doubleml: bool) -> str:
    x = read(folder, "covariates")
    rows = []
    for name, (analyse, target) in (
        ANALYSES_2016 | ({DOUBLEML: (doubleml_att, "patt")} if with_doubleml else {})
    ).items():
        answers = answers_of(analyse, folder, x, replications)
        described = "sample" if target == "satt" else "population"
        rows.append([name, *accuracy(answers, "satt", target), described, duration(answers.seconds.median())])

    entries = pd.concat(read(folder, f"answers-{r}").merge(read(folder, f"truth-{r}")) for r in replications)
    entrant_rows = [
        [f"the entrant `{name}`", *accuracy(answers, "satt", "satt"), "sample", ""]
        for name, answers in entries.groupby("entrant")
    ]
    rows += sorted(entrant_rows, key=lambda row: float(row[1]))[:BEST_ENTRANTS_SHOWN]
    return table(["", "error", "95% interval covers", "width", "the effect in the", "median time"], rows)


def table_2017(folder: Path, with_doubleml: bool) -> str:
    x = read(folder, "covariates-2017")
    rows = []
    for name, analyse in (ANALYSES_2017 | ({DOUBLEML: doubleml_att} if with_doubleml else {})).items():
        answers = answers_of(analyse, folder, x, ["2017"])
        is_strong = answers.confounding == 1
        for confounding, part in {"all": answers, "weak": answers[~is_strong], "strong": answers[is_strong]}.items():
            rows.append([name, confounding, *accuracy(part, "catt", "catt")])
    return table(["", "confounding", "error", "95% interval covers", "width"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("replications", nargs="*", default=[str(number) for number in range(51, 57)], help="of 2016")
    parser.add_argument("--doubleml", action="store_true", help="score DoubleML with LightGBM too")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    write_section("validity.md", "acic", table_2016(arguments.folder, arguments.replications, arguments.doubleml))
    write_section("validity.md", "acic-2017", table_2017(arguments.folder, arguments.doubleml))
