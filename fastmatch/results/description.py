"""What a result says in words: the question, who was counted, and what needs care."""

from collections.abc import Sequence
from typing import Any

from fastmatch.arrays import Label
from fastmatch.results.contrasts import arm_names
from fastmatch.results.record import Analysis
from fastmatch.results.rubin import Imputations

_REGRESSIONS = ("linear", "quadratic", "logistic", "poisson")
# The options that have words of their own, here or in another line. Any other is shown as it was passed.
_WORDED = frozenset({
    "reference", "missing", "method", "matches", "replace", "order", "strata", "metric", "exact", "caliper", "search",
    "correction", "variance", "variance_matches", "residuals", "target", "outcome_covariates", "cross_fit", "scores",
    "common_support", "trim", "sampling_weights", "clusters", "by",
})  # fmt: skip


def title(analysis: Analysis) -> str:
    return f"Effects of {analysis.treatment} on {analysis.outcome}"


def mean_name(analysis: Analysis) -> str:
    return "risk" if analysis.outcome_kind == "binary" else "mean"


def quantity(analysis: Analysis) -> str:
    return f"{'risk of' if analysis.outcome_kind == 'binary' else 'mean'} {analysis.outcome}"


def means_caption(analysis: Analysis) -> str:
    text = quantity(analysis)
    return f"{text[0].upper()}{text[1:]} under each arm"


def interval_name(level: float, adjust: str | None, contrasts: int = 2) -> str:
    if contrasts == 1:
        return f"{100 * level:g}% interval"
    method = {None: "unadjusted", "bonferroni": "Bonferroni", "max-t": "max-t"}[adjust]
    return f"{100 * level:g}% intervals, {method}"


def facts(arms: Sequence[Label], analysis: Analysis, imputations: Imputations | None) -> list[tuple[str, str]]:
    least, most = ("at least ", "up to ") if imputations is not None and imputations.counts_differ else ("", "")
    dropped = {reason: units for reason, units in analysis.dropped.items() if units}
    units = f"{least}{analysis.targets:,} units" + (" kept" if dropped else "")
    if analysis.population is not None:
        kind = "ATE" if analysis.reference is None else f"ATT of arm {analysis.reference}"
        estimand = f"{kind}, over {analysis.population} ({units})"
    elif analysis.reference is None:
        estimand = f"ATE, over the {'' if dropped else 'whole '}cohort ({units})"
    else:
        estimand = f"ATT, among arm {analysis.reference} ({units})"
    sizes = (f"{name} ({least}{size:,})" for name, size in zip(arm_names(arms), analysis.arm_sizes, strict=True))
    lines = [("Estimand", estimand), ("Estimator", _estimator(arms, analysis)), ("Arms", ", ".join(sizes))]
    if imputations is not None:
        few = "" if analysis.df is None else f" (Barnard–Rubin, from {analysis.df:.3g} degrees of freedom)"
        lines.append(("Pooled", f"{imputations.count} imputations, by Rubin's rules, with t intervals{few}"))
    elif analysis.df is not None:
        lines.append(("Intervals", f"t, on {analysis.df:.3g} degrees of freedom"))
    if dropped:
        reasons = "; ".join(f"{reason}: {most}{units:,}" for reason, units in dropped.items())
        total = f"{most}{sum(dropped.values()):,} of {analysis.rows:,} units"
        lines.append(("Dropped", f"{total} ({reasons}). The effects now describe only the units kept."))
    return lines


def remarks(analysis: Analysis) -> list[tuple[str, str]]:
    return [("Note", note) for note in analysis.notes] + [("Warning", warning) for warning in analysis.warnings]


def applicable_options(arms: Sequence[Label], analysis: Analysis) -> dict[str, Any]:
    """The options that bore on the result."""
    method = analysis.options.get("method")
    applies = {"strata": method == "vector" and len(arms) > 2, "metric": method in ("gps", "covariates")}
    return {
        name: value
        for name, value in analysis.options.items()
        if applies.get(name, True) and (value is not None or name == "correction")
    }


def _estimator(arms: Sequence[Label], analysis: Analysis) -> str:
    """The estimator and its main choices, then any other option that is not at its default."""
    options = applicable_options(arms, analysis)
    correction = options.get("correction")
    chosen = " (auto)" if correction == "auto" and analysis.model else ""
    correction = analysis.model if chosen else correction
    if analysis.estimator != "weighting":
        parts = _matching(options, f"{correction or 'no'} correction{chosen}")
    elif correction:
        parts = [
            "doubly robust weighting",
            f"{correction} {'outcome model' if correction not in _REGRESSIONS else 'regression'}{chosen}",
        ]
    else:
        parts = ["overlap weighting" if options.get("target") == "overlap" else "inverse probability weighting"]
    if "target" in options and (correction or options["target"] != "overlap"):
        parts.append(f"{options['target']} weights")
    if "outcome_covariates" in options:
        parts.append(f"outcome covariates ({_named(options['outcome_covariates'])})")
    if folds := options.get("cross_fit"):
        parts.append("cross-fitted" if folds is True else f"cross-fitted in {folds} folds")
    if scores := str(options.get("scores") or ""):
        parts.append({"table": "supplied scores", "boosted": "boosted scores"}.get(scores, f"scores from {scores}"))
    if options.get("common_support"):
        parts.append("common support")
    if trim := options.get("trim"):
        parts.append(
            "trimmed" if trim is True else f"trimmed at {trim:.3g}" if isinstance(trim, float) else f"trim={trim}"
        )
    for name, words in (("sampling_weights", "sampling weights"), ("clusters", "clusters"), ("by", "subgroups")):
        if name in options:
            parts.append(words if options[name] in (name, True) else f"{words} ({_named(options[name])})")
    parts += [f"{name}={value}" for name, value in options.items() if name not in _WORDED and value is not False]
    return ", ".join(parts)


def _figure(value: object) -> str:
    return f"{value:g}" if isinstance(value, int | float) else str(value)


def _named(columns: Any) -> str:
    return " + ".join(map(str, columns)) if isinstance(columns, list | tuple) else str(columns)


def _caliper(caliper: Any) -> str:
    if not isinstance(caliper, dict):
        return f"caliper {_figure(caliper)}"
    return "caliper " + " and ".join(f"{_figure(width)} on {name}" for name, width in caliper.items())


def _matching(options: dict[str, Any], correction: str) -> list[str]:
    method = options.get("method", "")
    parts = [f"{'covariate' if method == 'covariates' else method} matching".lstrip()]
    if options.get("replace") is False:
        parts[0] += " without replacement"
    if "order" in options:
        parts.append(f"{options['order']} order")
    if "matches" in options:
        parts.append(f"{options['matches']} match{'es' * (options['matches'] != 1)}")
    if "strata" in options:
        parts.append(f"{options['strata']} {'stratum' if options['strata'] == 1 else 'strata'}")
    if (metric := options.get("metric", "mahalanobis")) != "mahalanobis":
        parts.append(f"{metric if isinstance(metric, str) else 'supplied'} metric")
    if "exact" in options:
        parts.append(f"exact on {' and '.join(options['exact'])}")
    if "caliper" in options:
        parts.append(_caliper(options["caliper"]))
    if options.get("search") == "approximate":
        parts.append("approximate search")
    if "correction" in options:
        parts.append(correction)
    if "variance" in options:
        details = [f"J = {options['variance_matches']}"] if "variance_matches" in options else []
        if "residuals" in options:
            details.append("from residuals" if options["residuals"] else "from outcomes")
        parts.append(f"{options['variance']} variance" + (f" ({', '.join(details)})" if details else ""))
    return parts
