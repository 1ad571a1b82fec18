"""The names that readers see for variables, their levels, outcomes and the unit of time.

Users give them as `labels=`, a plain mapping. Whatever it leaves out keeps the name that it has in the data.

    >>> labels = Labels.of({"qsmk": "Smoking", "qsmk=1": "Quit", "sex": {0: "Men", 1: "Women"}, "time_unit": "years"})
    >>> labels.variable("qsmk"), labels.arms("qsmk", [0.0, 1.0]), labels.level("sex", 1), labels.time_unit()
    ('Smoking', ['0', 'Quit'], 'Women', 'years')
"""

import difflib
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np

from fastmatch.arrays import Label
from fastmatch.diagnostics import Diagnostic
from fastmatch.errors import InputError, listed
from fastmatch.labels import label_as_part

TIME_UNIT = "time_unit"  # the key that names the unit of time
VARIABLE_LABELS = "variable_labels"  # where a pandas frame's `attrs` keep those of the file that it was read from
_UNITS_OF_TIME = ("second", "minute", "hour", "day", "week", "month", "quarter", "year")
# A key this like a name is taken for a slip. Lower would also catch the keys that are meant for another analysis.
_LIKENESS_OF_A_SLIP = 0.8


@dataclass(frozen=True)
class Labels:
    """The checked form of `labels=`."""

    given: dict[str, str] = field(default_factory=dict)  # by a name, or by "name=level"
    defaults: dict[str, str] = field(default_factory=dict)  # the variable labels of the file that was read

    @classmethod
    def of(cls, labels: "LabelsLike | None") -> "Labels":
        """Check the user's argument. A mapping within it names the levels of a variable."""
        if isinstance(labels, Labels):
            return labels
        if labels is None:
            return cls()
        if not hasattr(labels, "items"):
            raise InputError(f"labels must be a dict such as {{'sbp': 'Systolic pressure'}}; got {labels!r}.")
        given: dict[str, str] = {}
        for name, label in labels.items():
            if isinstance(label, Mapping):
                given |= {_level_key(name, level): _checked_text(name, text) for level, text in label.items()}
            elif label is not None:  # pyreadstat gives None for a variable that has no label
                given[str(name)] = _checked_text(name, label)
        return cls(given)

    def with_defaults(self, defaults: Mapping[str, str]) -> Self:
        """The same labels, which fall back on these."""
        return replace(self, defaults={**defaults, **self.defaults})

    def variable(self, name: object) -> str:
        """What to call a covariate, the treatment, an outcome or a column of subgroups."""
        return self.given.get(str(name)) or self.defaults.get(str(name)) or str(name)

    def level(self, variable: object, level: object) -> str:
        """What to call one value of a variable."""
        return self._label_of_level(variable, level) or level_as_text(level)

    def has_level(self, variable: object, level: object) -> bool:
        """Whether this value of the variable has a label."""
        return bool(self._label_of_level(variable, level))

    def _label_of_level(self, variable: object, level: object) -> str | None:
        return next(filter(None, map(self.given.get, _spellings(variable, level))), None)

    def arms(self, treatment: str, arms: Sequence[Label]) -> list[str]:
        """What to call each arm, or each level of any variable. Two that would read alike also show their values."""
        names = [self.level(treatment, arm) for arm in arms]
        uses = Counter(names)
        return [name if uses[name] == 1 else f"{name} ({arm!r})" for name, arm in zip(names, arms, strict=True)]

    def variables(self, names: Sequence[object]) -> list[str]:
        """What to call each variable of one table. Two that would read alike also show their names."""
        labels = [self.variable(name) for name in names]
        uses = Counter(labels)
        return [label if uses[label] == 1 else f"{label} ({name})" for label, name in zip(labels, names, strict=True)]

    def column(self, name: str) -> str:
        """What to call a row of the balance table, which may be an indicator such as "site=north"."""
        variable, is_indicator, level = name.partition("=")
        is_comparison = variable.endswith(("<", ">", "!")) or "(" in variable  # as in "age>=65" or "I(sex == 1)"
        if not is_indicator or is_comparison or name in self.defaults:
            return self.variable(name)
        return f"{self.variable(variable)}: {self.level(variable, level)}"

    def subgroup(self, name: str, separator: str) -> str:
        """What to call a subgroup such as "sex = 1", with `separator` between its variable and its level."""
        variable, is_level, level = name.partition(" = ")
        return f"{self.variable(variable)}{separator}{self.level(variable, level)}" if is_level else name

    def time_unit(self, time_column: str | None = None, known_unit: str | None = None) -> str | None:
        """The unit of time in the plural, such as "days", or None if nobody has said.

        `known_unit` is the unit of a column of durations, which no label can change. Otherwise the unit is the label of
        "time_unit"; or that of the time column, or of "time", if it is only a unit's name.
        """
        if known_unit is not None:
            return known_unit
        if TIME_UNIT in self.given:
            return _unit_named(self.given[TIME_UNIT]) or self.given[TIME_UNIT]
        candidates = (self.given.get(str(time_column)), self.given.get("time"), self.defaults.get(str(time_column)))
        return next(filter(None, map(_unit_named, candidates)), None)

    def slips(
        self,
        shown: Iterable[object],
        others: Iterable[object] = (),
        levels: Mapping[str, Sequence[Label]] | None = None,
    ) -> list[Diagnostic]:
        """A warning for each key that names nothing, and was probably meant for something that has no label.

        One dict may serve many analyses, so any other key that names nothing passes in silence.

        Args:
            shown: the names of the variables and outcomes that are shown.
            others: more names that a key may rightly have, such as all the table's columns.
            levels: the values of the treatment, and of any other variable whose values are known.
        """
        names = [str(name) for name in shown]
        known = {*names, *map(str, others), "time"}
        unlabelled = [name for name in (*names, TIME_UNIT) if name not in self.given]
        warnings = []
        for key in self.given:
            if key in known or key == TIME_UNIT:
                continue
            intended = _intended_level(key, levels or {}, self.given) or _intended_name(key, known, unlabelled)
            if intended:
                message = f"The key {key!r} of labels names nothing here. Did you mean {listed(intended)}?"
                warnings.append(Diagnostic("label-names-nothing", message))
        return warnings


LabelsLike: TypeAlias = Mapping[str, str | Mapping[Label, str]] | Labels


def level_as_text(level: object) -> str:
    """A value as a paper shows it: 1 for 1.0, and Yes for True."""
    if isinstance(level, bool | np.bool_):
        return "Yes" if level else "No"
    if isinstance(level, str):
        return level.removesuffix(".0") if re.fullmatch(r"-?\d+\.0", level) else level
    return label_as_part(level) if isinstance(level, float | np.floating) else str(level)


def _level_key(variable: object, level: object) -> str:
    """A key that is the same for the levels 1, 1.0 and True."""
    text = {"True": "1", "False": "0"}.get(str(level)) or level_as_text(level)
    return f"{variable}={text}"


def _spellings(variable: object, level: object) -> list[str]:
    """The keys that name a level. A whole number may be written as pandas prints it in a column with gaps."""
    key = _level_key(variable, level)
    is_whole_number = re.fullmatch(r"-?\d+", key.removeprefix(f"{variable}="))
    return [f"{variable}={level}", key, *([f"{key}.0"] if is_whole_number else [])]


def _checked_text(name: object, label: object) -> str:
    if not isinstance(label, str):
        raise InputError(f"The label of {name!r} must be text, or a dict that names its levels; got {label!r}.")
    return label.strip()


def _unit_named(label: str | None) -> str | None:
    """The plural "days" for a label such as "Day" or "days", and None for a label that is not a unit of time."""
    singular = (label or "").casefold().removesuffix("s")
    return f"{singular}s" if singular in _UNITS_OF_TIME else None


def _intended_level(key: str, levels: Mapping[str, Sequence[Label]], given: Collection[str]) -> list[str]:
    """The keys of levels that `key` may stand for: it is a level without its variable, or a level that is not there."""
    for variable, values in levels.items():
        spellings = [set(_spellings(variable, value)) for value in values]
        if any(key in keys for keys in spellings):
            return []
        unlabelled = [value for value, keys in zip(values, spellings, strict=True) if keys.isdisjoint(given)]
        if not key.startswith(f"{variable}="):
            unlabelled = [value for value in unlabelled if key in (str(value), level_as_text(value))]
        if unlabelled:
            return [_level_key(variable, value) for value in unlabelled]
    return []


def _intended_name(key: str, known: Collection[str], unlabelled: Sequence[str]) -> list[str]:
    """The name that `key` nearly spells. Other digits or a longer ending, as in wt71 and wt82_71, are no slip."""
    name = key.partition("=")[0]
    if name in known:
        return []
    if name.casefold() in ("unit", "units"):
        return [TIME_UNIT] if TIME_UNIT in unlabelled else []
    candidates = {
        other.casefold(): other
        for other in unlabelled
        if abs(len(other) - len(name)) <= 1 and _digits(other) == _digits(name)
    }
    closest = difflib.get_close_matches(name.casefold(), candidates, n=1, cutoff=_LIKENESS_OF_A_SLIP)
    return [candidates[match] for match in closest]


def _digits(name: str) -> list[str]:
    return re.findall(r"\d", name)
