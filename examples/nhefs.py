"""How much weight does a smoker gain by quitting, or by cutting down? NHEFS, 1971 to 1982, from file to report.

docs/tutorial.md explains each step. The files go to build/nhefs. It needs: pip install causaldata jinja2 matplotlib
"""

from pathlib import Path

from causaldata import nhefs

import fastmatch as fm

FOLDER = Path("build", "nhefs")
COVARIATES = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]
EXTRA = ["income", "cholesterol"]


def save_cohort(path: Path) -> None:
    """Write the cohort as a colleague might send it, with each person's arm in the column `smoking`."""
    cohort = nhefs.load_pandas().data
    cohort["smoking"] = "continued"
    cohort.loc[cohort["smkintensity82_71"] < 0, "smoking"] = "cut down"
    cohort.loc[cohort["qsmk"] == 1, "smoking"] = "quit"
    cohort["sex"] = cohort["sex"].cat.rename_categories({"0": "male", "1": "female"})
    cohort.to_csv(path, index=False)


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    save_cohort(FOLDER / "nhefs.csv")
    smokers = fm.read_table(FOLDER / "nhefs.csv", text=["education", "exercise", "active"])

    design = fm.match(
        "smoking", COVARIATES, data=smokers, matches="auto", exact="sex", missing="drop", reserved="wt82_71"
    )
    print(design.balance(extra=EXTRA).by_arm, end="\n\n")

    results = design.estimate(["wt82_71", "death"], by="sex")
    print(results["wt82_71"].summary(baseline="continued", sensitivity=True), end="\n\n")

    design.matched_data().to_csv(FOLDER / "matched.csv", index=False)
    page = design.report(results, source="nhefs.csv", baseline="continued", extra=EXTRA)
    (FOLDER / "report.html").write_text(page, encoding="utf-8")
    print(f"The report, with deaths too, is {FOLDER / 'report.html'}")


if __name__ == "__main__":
    main()
