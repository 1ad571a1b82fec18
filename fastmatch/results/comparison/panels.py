"""What a comparison's two plots show: which rows share an axis, and what everything is called."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fastmatch.errors import InputError, warn
from fastmatch.reporting.control_plot import ControlPanel
from fastmatch.reporting.display_names import Labels
from fastmatch.reporting.outcomes_plot import ForestPanel, Series
from fastmatch.results.comparison import measures
from fastmatch.results.comparison.rows import OVERALL
from fastmatch.results.comparison.summary import interval_name, per_time

_PLAIN = ["estimate", "lower", "upper"]
_CALIBRATED = ["calibrated_estimate", "calibrated_lower", "calibrated_upper"]


def forest_panels(table: pd.DataFrame, labels: Labels, same_unit: bool) -> list[ForestPanel]:
    """A panel for each measure; or, where a measure is in each outcome's own unit, for each outcome."""
    shown = _with_shown_names(table, labels)
    if shown.duplicated(["measure", "outcome", "subgroup", "contrast"]).any():
        raise InputError("Some outcome has a contrast twice. Give each analysis of it its own name in 'outcome'.")
    panels = []
    for measure, rows in shown.groupby("measure", sort=False, observed=True):
        # To calibrate differences together is to take them to be in one unit.
        were_pooled = "calibrated_estimate" in rows.columns and rows["calibrated_estimate"].notna().any()
        if not measures.has_unit(measure) or same_unit:
            groups = [("", rows)]
        elif were_pooled:
            groups = [(", with all outcomes taken to be in one unit", rows)]
        else:
            groups = [(f": {outcome}", group) for outcome, group in rows.groupby("shown_outcome", sort=False)]
        for remark, group in groups:
            axis_name = f"{measure.capitalize()}{per_time(table, group)}{remark}"
            panels.append(_forest_panel(group, measure, axis_name, interval_name(table)))
    return panels


def control_panels(table: pd.DataFrame, labels: Labels) -> list[ControlPanel]:
    """A panel for each fit of the systematic error that some row of the table was calibrated by."""
    shown = _with_shown_names(table, labels)
    pooled_measures = shown["measure"].map(measures.pooled_measure)
    panels = []
    for fit in table.attrs["systematic_error"]:
        measure, subgroup = fit["measure"], fit["subgroup"]
        rows = shown[
            (pooled_measures == measure) & (shown["subgroup"] == subgroup) & (shown["contrast"] == fit["contrast"])
        ]
        estimates, errors = measures.on_working_scale(
            measure, rows["estimate"].to_numpy(), rows["std_error"].to_numpy()
        )
        is_drawn = np.isfinite(estimates)
        if np.isnan(fit["mean"]) or not is_drawn.any():
            continue
        contrast = rows["shown_contrast"].iloc[0]
        panel = ControlPanel(
            title=contrast if subgroup == OVERALL else f"{contrast}, where {rows['shown_subgroup'].iloc[0]}",
            measure=measure.capitalize(),
            is_ratio=measures.is_ratio(measure),
            names=list(rows["shown_outcome"][is_drawn]),
            estimates=estimates[is_drawn],
            errors=errors[is_drawn],
            is_control=rows["negative_control"].to_numpy(bool)[is_drawn],
            mean=fit["mean"],
            sd=fit["sd"],
        )
        panels.append(panel)
    if not panels:
        raise InputError("No row of this table could be calibrated, so there is nothing to plot. See its 'reason'.")
    return panels


def _forest_panel(rows: pd.DataFrame, measure: str, axis_name: str, intervals: str) -> ForestPanel:
    """The outcomes are the panel's rows, and each contrast is a series."""
    keys = ["outcome", "subgroup"]
    first_rows = rows.drop_duplicates(keys)
    places = pd.MultiIndex.from_frame(first_rows[keys])
    is_calibrated = set(_CALIBRATED).issubset(rows.columns)
    series = []
    for contrast, contrast_rows in rows.groupby("shown_contrast", sort=False):
        placed = contrast_rows.set_index(keys).reindex(places)
        calibrated = placed[_CALIBRATED].to_numpy(float) if is_calibrated else None
        is_refused = (placed["estimate"].isna() & placed["measure"].notna()).to_numpy()
        series.append(Series(contrast, placed[_PLAIN].to_numpy(float), calibrated, is_refused))

    names = first_rows["shown_outcome"]
    if "negative_control" in rows.columns:
        names = names.where(first_rows["negative_control"].ne(True), names + " (control)")
    if (first_rows["subgroup"] != OVERALL).any():
        names = names + ": " + first_rows["shown_subgroup"]
    return ForestPanel(axis_name, intervals, measures.is_ratio(measure), list(names), series)


def _with_shown_names(table: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """A plain copy of the table, with columns of the names that readers see."""
    if table.empty:
        raise InputError("The table has no rows to plot.")
    shown = pd.DataFrame(table).reset_index(drop=True)
    if "subgroup" not in shown.columns:
        shown["subgroup"] = OVERALL
    outcomes = list(dict.fromkeys(shown["outcome"]))
    outcome_names = dict(zip(outcomes, labels.variables(outcomes), strict=True))

    treatment, arms = table.attrs.get("treatment") or "", table.attrs.get("arms", ())
    warn(*labels.slips(outcomes, levels={treatment: arms}))
    arm_names = labels.arms(treatment, arms)
    contrast_names = []
    for contrast, measure in zip(shown["contrast"], shown["measure"], strict=True):
        pair = table.attrs.get("pairs", {}).get(contrast)
        sign = " / " if measures.is_ratio(measure) else " − "
        contrast_names.append(str(contrast) if pair is None else sign.join(arm_names[arm] for arm in pair))
    return shown.assign(
        shown_outcome=[outcome_names[outcome] for outcome in shown["outcome"]],
        shown_subgroup=[labels.subgroup(str(subgroup), " = ") for subgroup in shown["subgroup"]],
        shown_contrast=contrast_names,
    )
