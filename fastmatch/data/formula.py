"""Covariates written as a formula."""

import math
import re
from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from fastmatch.arrays import Array, Label
from fastmatch.data.notation import Notation, refusal
from fastmatch.data.tables.column_summary import ColumnSummary
from fastmatch.data.tables.columns import Column, as_codes
from fastmatch.data.tables.spelling import check_text
from fastmatch.errors import InputError
from fastmatch.limits import check_width


def _ifelse(condition: Any, yes: Any, no: Any) -> Any:
    import pandas as pd

    values = np.where(condition, yes, no)
    return pd.Series(values, dtype=object if values.dtype.kind in "OU" else None)  # so that text becomes categories


FUNCTIONS = {"sqrt": np.sqrt, "log1p": np.log1p, "ifelse": _ifelse, "pmin": np.minimum, "pmax": np.maximum}
_FEWER = "Use fewer terms, or merge rare levels."


def is_formula(covariates: Any) -> bool:
    return isinstance(covariates, str) and covariates.lstrip().startswith("~")


def has_dot(covariates: Any) -> bool:
    return is_formula(covariates) and "." in covariates and Notation(covariates).has_dot


def formula_columns(text: str) -> list[str]:
    """The data columns that a formula reads, besides those that `.` stands for."""
    return [name for name in Formula(text).columns if name != "."]


class Formula:
    """A parsed formula. `dot` is the columns that `.` stands for."""

    def __init__(self, text: str, dot: Sequence[str] = (".",), known: Container[str] = ()) -> None:
        import formulaic
        from formulaic.parser import DefaultFormulaParser

        self.text, self.notation = text, Notation(text, dot, known)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        try:
            self.terms = formulaic.Formula(self.notation.aliased)
            self.factors = list(dict.fromkeys(factor.expr for term in self.terms for factor in term.factors))
            waiting = [DefaultFormulaParser(include_intercept=False).get_ast(self.notation.aliased)]
        except Exception as error:  # formulaic passes on whatever Python's parser raises
            raise refusal(text, self.notation.spelt(error)) from error
        for node in waiting:
            if hasattr(node, "operator"):
                waiting += node.args
                if node.operator.symbol in ("^", "**", "-", "*", ":", "/"):
                    self._check_nothing_is_lost(node)
        self._uses = self.notation.uses_in(" ".join(self.factors))
        self.columns = list(dict.fromkeys(use.column for use in self._uses.values()))
        coded = self.notation.uses_in(" ".join(factor for factor in self.factors if factor.startswith("C(")))
        self.categories = {use.column for use in coded.values()}

    def _check_nothing_is_lost(self, node: Any) -> None:
        """In a formula these signs combine terms; users often mean arithmetic."""
        sign = node.operator.symbol
        sides = [
            [own for term in side.to_terms() if (own := sorted(map(str, _variable_factors(term))))]
            for side in node.args
        ]
        left, right = [[], *sides][-2:]
        first, last = (self.notation.spelt(" * ".join(side[0])) if side else "x" for side in (left, right))
        if sign in ("^", "**"):
            power = f"I({first}**{node.args[1]})"
            if len(left) == 1:
                raise refusal(
                    self.text, f"{first}{sign}{node.args[1]} means {first} alone. For a power, write {power}."
                )
            self.notes.append(f"In a formula, {sign} gives products of different terms. A power is written {power}.")
        elif sign == "-":
            if not self.notation.has_dot and any(term not in left for term in right):
                raise refusal(self.text, f"- removes {last}, which is no term. To subtract, write I({first} - {last}).")
        elif len(left) == 1 and left == right:
            raise refusal(self.text, f"{first}{sign}{last} means {first} alone. For a square, write I({first}**2).")
        elif sign == "/":
            self.warnings.append(f"In a formula, / nests terms. If you meant a ratio, write I({first} / {last}).")
        elif not self.notation.has_dot:
            for shared in sorted({own for term in left for own in term} & {own for term in right for own in term})[:1]:
                name = self.notation.spelt(shared)
                self.warnings.append(f"In a formula, {name} times {name} is {name}. For a square, add I({name}**2).")

    def frame(self, columns: list[Column], levels: dict[str, list[Label]]) -> Any:
        """The columns under their aliases. No value is missing."""
        import pandas as pd

        series = {}
        for column in columns:
            if column.levels is None:  # narrow integers would overflow in a power
                whole = column.name in self.categories and column.values.dtype.kind != "f"
                series[column.name] = pd.Series(column.values.astype(np.int64 if whole else np.float64))
            else:
                known = {label: code for code, label in enumerate(levels[column.name])}
                codes = np.array([known.get(label, -1) for label in column.levels])[column.values]
                series[column.name] = pd.Series(pd.Categorical.from_codes(codes, pd.Index(known, dtype=object)))
        frame = {}
        for alias, use in self._uses.items():
            if use.column in series:
                if use.logical and not series[use.column].isin([0, 1]).all():
                    raise refusal(self.text, f"&, | and ~ take true and false. Compare {use.column!r} with a value.")
                frame[alias] = series[use.column].astype(bool) if use.logical else series[use.column]
        return pd.DataFrame(frame, copy=False)

    def levels(self, found: ColumnSummary) -> dict[str, list[Label]]:
        """The labels of each text column, in order."""
        for name, levels in found.levels.items():
            if not levels.declared and name not in self.categories:
                check_text(name, levels.found)
        return {name: levels.labels for name, levels in found.levels.items()}

    def check_size(self, levels: dict[str, list[Label]], counts: dict[str, int], rows: int, arms: int) -> None:
        """`counts` has the number of values of each column inside C()."""

        def width(factor: str) -> int:
            if factor in self._uses:
                return len(levels.get(self._uses[factor].column, "1"))
            coded = re.fullmatch(r"C\((_fm\d+_)(,.*)?\)", factor)
            return counts.get(self._uses[coded[1]].column, 1) if coded else 1

        for factor in self.factors:
            if width(factor) > max(20, rows / 2):
                raise InputError(
                    f"{self.notation.spelt(factor)!r} has a different level in most rows. If it is a measurement, use "
                    "it as a number; if it is an identifier, leave it out."
                )
        widths = (math.prod(width(factor.expr) for factor in term.factors) for term in self.terms)
        check_width(sum(widths) - 1, arms, "The formula makes", _FEWER)

    def matrix(self, spec: Any, frame: Any) -> Any:
        """`spec` is some terms, or what an earlier matrix learned."""
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(frame, context=FUNCTIONS, na_action="ignore")
        except Exception as error:  # the formula is the user's code
            hint = " For a power, write **." if "^" in str(error) else ""
            raise refusal(self.text, self.notation.spelt(error).partition("\n")[0] + hint) from error

    def numbers(self, matrix: Any, arms: int) -> tuple[Array, list[str]]:
        matrix = matrix.drop(columns="Intercept", errors="ignore")
        if not matrix.shape[1]:
            raise InputError(f"The formula {self.text!r} gives no covariates. Name at least one that varies.")
        check_width(matrix.shape[1], arms, "The formula makes", _FEWER)
        try:
            return np.ascontiguousarray(matrix.to_numpy(np.float64)), list(map(self.notation.spelt, matrix.columns))
        except (TypeError, ValueError) as error:
            raise refusal(self.text, error) from error

    def evaluate(self, columns: list[Column], found: ColumnSummary, arms: int) -> tuple[Array, list[str]]:
        """The matrix and its column names. No value in `columns` is missing."""
        levels = self.levels(found)
        counts = {own.name: len(as_codes(own)[1]) for own in columns if own.name in self.categories}
        self.check_size(levels, counts, len(columns[0].values), arms)
        return self.numbers(self.matrix(self.terms, self.frame(columns, levels)), arms)


def _variable_factors(term: Any) -> list[Any]:
    return [factor for factor in term.factors if factor.eval_method.value != "literal"]
