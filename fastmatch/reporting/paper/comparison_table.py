"""The table of what `compare` returned: many outcomes, with their calibrated intervals beside the plain ones."""

from collections import Counter

from fastmatch.errors import InputError
from fastmatch.reporting.paper import figures
from fastmatch.reporting.paper.effects_tables import COMPARISON, OUTCOME, effects_caption, only_measure
from fastmatch.reporting.paper.estimates import TableOptions, interval_note, obstacle_to, places_of, remarks_by_outcome
from fastmatch.reporting.paper.footnotes import population_sentence
from fastmatch.reporting.paper.layout import Heading, PaperTable, paper_table
from fastmatch.reporting.paper.outcome_names import name_of_outcome
from fastmatch.reporting.paper.table_warnings import comparison_warnings
from fastmatch.results.comparison import measures
from fastmatch.results.comparison.table import Comparison

_CALIBRATED = "calibrated_"  # starts the names of those columns
_CONTROL_MARK = "*"


def comparison_table(comparison: Comparison, options: TableOptions, *, are_named: bool = True) -> PaperTable:
    """A row for each of the comparison's, in its order. Its level and its contrasts stand, whatever the options.

    `are_named` says that its outcomes already have the names that a reader sees.
    """
    if comparison.empty or "pairs" not in comparison.attrs:
        raise InputError("This table from compare is empty, or was joined to another. Pass each as compare gave it.")
    options = options._replace(level=comparison.attrs["level"], adjust=comparison.attrs["adjust"])
    names = {outcome: outcome for outcome in comparison["outcome"]} if are_named else _names(comparison, options)
    is_calibrated = f"{_CALIBRATED}lower" in comparison
    measure = only_measure(comparison["measure"].tolist())
    by_scale = comparison.groupby(["outcome", "measure"], sort=False, observed=True)
    places = {key: places_of(rows) for key, rows in by_scale}
    arms, pairs = options.arm_names, comparison.attrs["pairs"]

    rows = []
    for row in comparison.to_dict("records"):
        first, second = pairs[row["contrast"]]
        cells = [
            names[row["outcome"]] + (_CONTROL_MARK if row.get("negative_control") else ""),
            options.labels.subgroup(row.get("subgroup", ""), ": "),
            "" if measure else row["measure"].capitalize(),
            f"{arms[first]} vs {arms[second]}",
        ]
        for prefix in ("", _CALIBRATED) if is_calibrated else ("",):
            estimate, lower, upper = (row[prefix + column] for column in ("estimate", "lower", "upper"))
            is_ratio, decimals = measures.is_ratio(row["measure"]), places[row["outcome"], row["measure"]]
            cells += [figures.interval(estimate, lower, upper, is_ratio, decimals)]
            cells += [figures.p_value(row[f"{prefix}p_value"])]
        rows.append(cells)

    headings = [OUTCOME, *(Heading(name, is_figures=False, groups_rows=True) for name in ("Subgroup", "Measure"))]
    headings.append(COMPARISON)
    for spanner in ("Uncalibrated", "Calibrated") if is_calibrated else ("",):
        headings += [Heading(options.with_interval(measure or "estimate"), spanner), Heading("P value", spanner)]
    scope = "outcome and subgroup" if "subgroup" in comparison else "outcome"
    is_empty = comparison["estimate"].isna()
    uncalibrated: dict[str, list[str]] = {name: [] for name in names.values()}
    for outcome, reason in comparison.loc[~is_empty & (comparison["reason"] != ""), ["outcome", "reason"]].to_numpy():
        uncalibrated[names[outcome]].append(reason)
    populations = {
        names[outcome]: [population_sentence(comparison._analyses[str(outcome)], options)]
        for outcome in names
        if str(outcome) in comparison._analyses
    }
    notes = [
        interval_note(options.level, options.adjust, len(set(map(tuple, pairs.values()))), scope),
        *remarks_by_outcome(populations),
        _calibration_note(comparison, options) if is_calibrated else "",
        *map(obstacle_to, comparison["measure"][is_empty]),
        *remarks_by_outcome(uncalibrated),
    ]
    if imputations := comparison.attrs.get("imputations"):
        notes.insert(1, f"Estimates are pooled over {imputations} imputations by Rubin's rules.")
    caption = effects_caption(list(names.values()), options)
    caption += ", before and after empirical calibration" if is_calibrated else ""
    return paper_table(caption, headings, rows, notes, comparison_warnings(comparison, names))


def _names(comparison: Comparison, options: TableOptions) -> dict[str, str]:
    """What a reader calls each outcome. Two that would read alike also show their names in the comparison.

    Those names are the keys of the user's dict, and so may be numbers, such as the identifiers of a vocabulary.
    """
    names = {
        outcome: name_of_outcome(str(outcome), comparison._analyses.get(str(outcome)), options.labels)
        for outcome in dict.fromkeys(comparison["outcome"])
    }
    uses = Counter(names.values())
    return {outcome: name if uses[name] == 1 else f"{name} ({outcome})" for outcome, name in names.items()}


def _calibration_note(comparison: Comparison, options: TableOptions) -> str:
    counts = sorted({error["controls"] for error in comparison.attrs["systematic_error"]})
    controls = "the" if not counts else f"{counts[0]:,}" if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,}"
    sentences = [
        f"Calibration allows for the systematic error seen in {controls} negative controls, which are outcomes that "
        "the treatment is believed not to affect (Schuemie et al., 2014 and 2018)."
    ]
    if options.adjust == "max-t":
        sentences.append("Calibrated values are adjusted by Bonferroni's method.")
    if comparison["negative_control"].any():
        sentences.append(f"A negative control is marked {_CONTROL_MARK}, and is calibrated by the others.")
    return " ".join(sentences)
