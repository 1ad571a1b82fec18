"""Runs the simulation studies that are not yet in results/, and rewrites the tables of docs/validity.md."""

import multiprocessing
import os
import sys
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

import pandas as pd

import fastmatch as fm
from fastmatch.simulation.configurations import configurations

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "speed"))
from timing import DOCS, table, write_section  # noqa: E402

SEED = 2027
# The cohorts of each configuration, by design and method. Any other study has 200.
REPLICATIONS = {("clusters", "gps"): 300, ("survey", "gps"): 300, ("arms-of-60", "gps"): 300, ("paper", "vector"): 500}
SAMPLES = ("clusters", "survey", "subgroups")
# The configurations to run of each design and method: the start of its seeded order.
PLAN = {
    (design, "gps"): count
    for design, count in {
        "curved": 18, "interactions": 12, "count-outcome": 12, "50-covariates": 12, "arms-of-60": 72,
        "paper": 432, "survey": 8, "subgroups": 16, "clusters": 16, "binary-outcome": 12, "ate": 12, "null": 12,
        "same-slopes": 12, "unequal-variances": 12, "binary-covariates": 12, "continuous": 12, "application": 12,
        "5-arms": 6, "10-arms": 6,
    }.items()
} | {("paper", "vector"): 864}  # fmt: skip
SUMMARIES = HERE / "results"
CHECKPOINTS = HERE.parent.parent / "build" / "study"
# Scotina, Beaudoin and Gutman's figures, for vector matching.
PAPER_REGION = {"B-N": ".95 (.78, .98)", "BC-N": ".97 (.87, .99)", "B-R": ".70 (.33, .88)", "BC-R": ".75 (.34, .91)"}
PAPER_INTERVALS = {
    "B-N": ".96 (.86, .98)", "BC-N": ".98 (.92, .99)", "B-R": ".81 (.57, .92)", "BC-R": ".86 (.62, .95)",
    "IPW": ".85 (.57, .95)", "DR": ".85 (.57, .94)",
}  # fmt: skip
PAPER_BY_SHIFT = {
    "bias": {
        "B-N": ".03 .07 .12 .19 .27",
        "BC-N": ".03 .06 .11 .17 .25",
        "IPW": ".02 .10 .19 .29 .38",
        "DR": ".02 .09 .18 .28 .39",
    },
    "width": {
        "B-N": ".63 .64 .75 .92 1.20",
        "B-R": ".49 .47 .47 .49 .52",
        "IPW": ".38 .41 .53 .79 1.18",
        "DR": ".37 .40 .51 .74 1.07",
    },
    "se_over_sd": {
        "B-N": "1.02 1.04 1.05 1.05 1.06",
        "B-R": ".81 .76 .67 .55 .45",
        "IPW": "1.13 1.14 1.16 1.07 .96",
        "DR": "1.10 1.12 1.14 1.08 .99",
    },
}
PAPER_BY_SIZE = {
    (1, 3): ".97 .96 .93 .87 .77 / .98 .98 .96 .93 .87",
    (1, 6): ".98 .94 .86 .77 .65 / .99 .97 .94 .88 .82",
    (2, 3): ".97 .93 .83 .72 .55 / .97 .96 .90 .78 .65",
    (2, 6): ".98 .98 .98 .97 .96 / .99 .99 .99 .99 .99",
}

Results = dict[tuple[str, str], pd.DataFrame]


def summary(design: str, method: str, executor: Executor) -> pd.DataFrame:
    """A row for each configuration and estimator. The study is run only if its file is missing."""
    path = SUMMARIES / f"{design}-{method}.csv.gz"
    if not path.exists():
        CHECKPOINTS.mkdir(parents=True, exist_ok=True)
        checkpoint = CHECKPOINTS / f"{design}-{method}.jsonl"
        study = fm.simulate(
            design,
            fraction=PLAN[design, method] / len(configurations(design, {}, 1, 0)),
            method=method,
            replications=REPLICATIONS.get((design, method), 200),
            seed=SEED,
            checkpoint=checkpoint,
            executor=executor,
        )
        study.to_csv(path, index=False, float_format="%.4g", compression={"method": "gzip", "mtime": 0})
        checkpoint.unlink()
    return pd.read_csv(path, keep_default_na=False)


def short(value: float, digits: int = 2) -> str:
    """A number without its leading zero, as in .95."""
    return f"{value:.{digits}f}".removeprefix("0")


def quartiles(values: pd.Series, digits: int = 3) -> str:
    low, middle, high = (short(value, digits) for value in values.quantile([0.25, 0.5, 0.75]))
    return f"{middle} ({low}, {high})"


def rows_of(study: pd.DataFrame, estimator: str) -> pd.DataFrame:
    return study[study.estimator == estimator]


def by_shift(results: pd.DataFrame, measure: str) -> str:
    return " ".join(map(short, results.groupby("shift")[measure].median()))


def default_table(results: Results) -> str:
    designs = [design for design, method in results if method == "gps" and design not in SAMPLES]
    rows = []
    for design in sorted(designs, key=lambda design: design != "paper"):
        default = rows_of(results[design, "gps"], "default")
        coverage = [quartiles(default.region), short(default.region.min(), 3), (default.region < 0.9).sum()]
        boosted = f"{default.curved.mean():.0%}"
        rows.append([design, len(default), *coverage, f"{default.se_over_sd.median():.2f}", boosted])
    header = ["design", "configurations", "region: median (quartiles)", "lowest", "below .90", "SE / SD", "boosted"]
    return table(header, rows)


def mean_and_range(values: pd.Series) -> str:
    return f"{short(values.mean(), 3)} ({short(values.min())}–{short(values.max())})"


def samples_table(results: Results) -> str:
    study = pd.concat((results[design, "gps"] for design in SAMPLES), ignore_index=True)
    # An estimator's label may go on to name a quantity, as in "IPW, interaction".
    label = study.estimator.str.extract(r"(?P<estimator>\w+)(?:, (?P<quantity>\w+))?").fillna("")
    study["case"] = study.sizes.mask(label.quantity == "interaction", "their interaction test")
    study["estimator"] = label.estimator
    rows = []
    for case, case_rows in study.groupby("case", sort=False):
        by_estimator = case_rows.groupby("estimator", sort=False).region
        rows.append([case, *(mean_and_range(coverage) for _, coverage in by_estimator)])
    return table(["mean (range over configurations)", "matching", "IPW", "doubly robust"], rows)


def paper_tables(results: Results) -> str:
    study = results["paper", "vector"]
    overall = [
        [
            name,
            quartiles(estimator_rows.region, 2),
            PAPER_REGION.get(name, ""),
            quartiles(estimator_rows.intervals, 2),
            PAPER_INTERVALS.get(name, ""),
        ]
        for name, estimator_rows in study.groupby("estimator", sort=False)
    ]
    titles = {"bias": "absolute bias", "width": "width", "se_over_sd": "SE / SD"}
    shifts = [
        [f"{titles[measure]}, {name}", by_shift(rows_of(study, name), measure), published]
        for measure, by_estimator in PAPER_BY_SHIFT.items()
        for name, published in by_estimator.items()
    ]
    for (gamma, width), published in PAPER_BY_SIZE.items():
        cell = study[(study.gamma == gamma) & (study.covariates == width)]
        coverage = " / ".join(by_shift(rows_of(cell, name), "region") for name in ("B-N", "BC-N"))
        shifts.append([f"region, γ = {gamma}, P = {width}, B-N / BC-N", coverage, published])
    first = table(
        ["median (quartiles)", "region, ours", "the paper's", "Bonferroni intervals, ours", "the paper's"], overall
    )
    return first + "\n\n" + table(["medians at B = 0, .25, .5, .75, 1", "ours", "the paper's"], shifts)


def plot(results: Results) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6.5, 3.4), layout="constrained")
    axes = figure.subplots()
    groups = dict(list(results["paper", "gps"].groupby("estimator", sort=False).region))
    axes.boxplot(list(groups.values()), whis=(1, 99), flierprops={"marker": "."}, medianprops={"color": "k"})
    axes.set_xticks(range(1, len(groups) + 1), list(groups))
    axes.axhline(0.95, color="0.5", linestyle="--", linewidth=0.8)
    axes.set_ylabel("Coverage of the 95% region")
    figure.savefig(DOCS / "images" / "coverage.png", dpi=130)


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = {key: summary(*key, pool) for key in PLAN}
    sections = {
        "default": default_table,
        "samples": samples_table,
        "paper": paper_tables,
    }
    for name, make in sections.items():
        write_section("validity.md", name, make(results))
    plot(results)
