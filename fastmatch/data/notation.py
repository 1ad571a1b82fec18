"""A formula's text, rewritten so that formulaic reads what the user meant.

Each column gets an alias, so its name may be a keyword, `Intercept`, `wt.71` or `µg`.
"""

import itertools
import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fastmatch.errors import InputError

_TOKEN = re.compile(
    r"""\s+|`[^`]*`|Q\(\s*(?:'[^']*'|"[^"]*")\s*\)|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|%\w*%|\*\*|[<>=!]=|&&|\|\|"""
    r"|(?:[\w.]|[^\x00-\x7f\s])+|.",
    re.DOTALL,
)
_WORD = re.compile(r"[\w.]|[^\x00-\x7f]")
_NUMBER = re.compile(r"[\d.]+")
_ALIAS = re.compile(r"_fm(\d+)_")
_PYTHON = {"and", "or", "not", "if", "else", "in", "is", "True", "False", "None"}
_CODINGS = {"Treatment", "Sum", "Poly", "Helmert", "Diff"}
_ACCESSOR = re.compile(r"\.(values|i?loc)(\.|$)|\.(str|cat)\.")
_COMPARISONS = {"<", ">", "<=", ">=", "==", "!="}

_SPLINE = "cr({0}, df=4, constraints='center')"
_R_FUNCTIONS = {
    **dict.fromkeys(["factor", "as.factor", "ordered", "as.ordered", "as.character", "relevel", "strata"], "C({0})"),
    **dict.fromkeys(["ns", "rcs", "s", "pspline"], f"{_SPLINE}, a natural spline"),
    **dict.fromkeys(["as.numeric", "as.integer", "as.double"], "{0}.astype(float)"),
    "cut": "C(np.digitize({0}, [40, 60])), with your cut points",
    "interaction": "C({0}):C(other)",
    "is.na": "a column of its own: a formula sees no missing values",
    "offset": "{0}",
    "c": "a list, as in [40, 60]",
}
_R_OPERATORS = {"!": "~(x)", "&&": "&", "||": "|", "%%": "%", "%in%": "x.isin([1, 2])"}


def refusal(text: str, reason: object) -> InputError:
    return InputError(f"The formula {text!r} cannot be used: {(str(reason).splitlines() or [''])[0]}")


def _is_attribute(word: str) -> bool:
    import pandas as pd

    return hasattr(pd.Series, word.split(".")[1])


class Use(NamedTuple):
    column: str
    spelling: str
    logical: bool = False  # an operand of &, | or ~


@dataclass
class _Bracket:
    function: str
    code: bool  # it holds Python, where + adds
    operators: set[str] = field(default_factory=set)  # of the argument being read


class Notation:
    """`dot` is what `.` stands for. `known` has the table's columns, if it has been read."""

    def __init__(self, text: str, dot: Sequence[str] = (".",), known: Container[str] = ()) -> None:
        self.text, self.has_dot = text, False
        self.uses: list[Use] = []
        self._dot, self._known, self._open = dot, known, [_Bracket("", False)]
        tokens = _TOKEN.findall(text.lstrip()[1:])
        solid = ["", *(token for token in tokens if not token.isspace()), "", ""]
        position = itertools.count(1)
        self.aliased = "".join(" " if token.isspace() else self._rewrite(solid, next(position)) for token in tokens)

    def uses_in(self, aliased: str) -> dict[str, Use]:
        return {found[0]: self.uses[int(found[1])] for found in _ALIAS.finditer(aliased)}

    def spelt(self, aliased: object) -> str:
        return _ALIAS.sub(lambda found: self.uses[int(found[1])].spelling, str(aliased))

    def _alias(self, column: str, spelling: str, before: str = "", after: str = "") -> str:
        code = self._open[-1].code
        logical = code and (before in ("&", "|", "~") or after in ("&", "|")) and not after.startswith((".", "["))
        use = Use(column, spelling if code else column, logical)
        if use not in self.uses:
            self.uses.append(use)
        return f"_fm{self.uses.index(use)}_"

    def _rewrite(self, tokens: list[str], at: int) -> str:
        before, token, after, next_after = tokens[at - 1 : at + 3]
        inside = self._open[-1]
        if token.startswith("`") and len(token) > 1:
            return self._alias(token[1:-1], token, before, after)
        if token.startswith("Q("):
            return self._alias(token[2:-1].strip()[1:-1], token, before, after)
        if token == "." and not inside.code:
            self.has_dot = True
            return f"({' + '.join(self._alias(name, name) for name in self._dot)})"
        if _WORD.match(token):
            return self._word(token, before, after, next_after)
        if token in ("(", "[", "{"):
            called = token == "(" and _WORD.match(before) is not None
            self._open.append(_Bracket(before if called else "", inside.code or called or token == "{"))
        elif token in (")", "]", "}") and len(self._open) > 1:
            self._open.pop()
        elif inside.code:
            return self._operator(token, after, next_after)
        elif token in ("~", "|"):
            raise refusal(self.text, "write only the covariates, as in '~ age + C(site)'.")
        elif token in _COMPARISONS or token == "&":
            raise refusal(self.text, f"put a term with {token} inside I(), as in I(age > 50).")
        return token

    def _operator(self, token: str, after: str, next_after: str) -> str:
        seen = self._open[-1].operators
        if token in _R_OPERATORS:
            raise refusal(self.text, f"{token} is R's spelling. Write {_R_OPERATORS[token]}.")
        if token == ",":
            seen.clear()
        seen.add(token)
        if seen & _COMPARISONS and seen & {"&", "|"}:  # Python would take & first
            raise refusal(self.text, "beside & or |, put each comparison in brackets, as in I((a > 1) & (b > 2)).")
        is_power = token == "^" and _NUMBER.fullmatch(next_after if after in ("(", "-") else after)
        return "**" if is_power else token

    def _word(self, word: str, before: str, after: str, next_after: str) -> str:
        inside = self._open[-1]
        if word in _R_FUNCTIONS and after == "(":
            raise refusal(self.text, f"{word}() is R's spelling. Write {_R_FUNCTIONS[word].format(next_after)}.")
        if _NUMBER.fullmatch(word) or (word.startswith(("np.", "contr.")) and (inside.code or after == "(")):
            return word
        if not inside.code and after != "(":
            return word if after == next_after == ":" else self._alias(word, word)
        if word in ("TRUE", "FALSE") or (word in ("T", "F") and before == "="):
            return str(word[0] == "T")
        is_type = inside.function.endswith(".astype") and word in ("float", "int", "bool", "str")
        is_coding = inside.function == "C" and before != "(" and word in _CODINGS
        is_literal = word[0] in "0123456789." or after.startswith(("'", '"'))
        if is_type or is_coding or is_literal or word in _PYTHON or after == "=":
            return word
        accessor = _ACCESSOR.search(word)
        column = word[: accessor.start()] if accessor else word.rpartition(".")[0] if after == "(" else word
        if column not in self._known and column.partition(".")[0] in self._known and _is_attribute(column):
            column = column.partition(".")[0]
        rest = word[len(column) :]
        return self._alias(column, column, before, rest or after) + rest if column else word
