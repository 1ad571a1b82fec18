"""A formula's text, rewritten so that formulaic reads what the user meant.

formulaic takes a column's name for a Python name, which `class`, `Intercept`, `wt.71` and `µg` cannot safely be. So
each column gets an *alias*, and the aliases are turned back in every name and message that the user sees:

    >>> notation = Notation("~ wt.71 + I(class^2)")
    >>> notation.aliased
    ' _fm0_ + I(_fm1_**2)'
    >>> notation.unaliased("I(_fm1_ ** 2)")
    'I(class ** 2)'

A formula mixes two languages. At the top, + joins terms. Inside a function's brackets or braces the text is Python,
where + adds. The rewriting keeps track of which it is in. It also translates the habits of R that have one clear
meaning, such as TRUE and ^2, and refuses the others with the spelling to use.
"""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fastmatch.errors import InputError

_TOKEN = re.compile(
    r"""
      \s+
    | `[^`]*`                               # a name in backticks
    | Q\(\s*(?:'[^']*'|"[^"]*")\s*\)        # a name quoted as Q('name')
    | '(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"   # a string
    | %\w*%|\*\*|[<>=!]=|&&|\|\|            # an operator of several characters
    | (?:[\w.]|[^\x00-\x7f\s])+             # a word or a number, with any dots and characters beyond ASCII
    | .
    """,
    re.DOTALL | re.VERBOSE,
)
_WORD_START = re.compile(r"[\w.]|[^\x00-\x7f]")
_NUMBER = re.compile(r"[\d.]+")
_ALIAS = re.compile(r"_fm(\d+)_")
# Where a column's name ends and one of pandas' accessors begins, as in `site.str.lower`.
_ACCESSOR = re.compile(r"\.(values|i?loc)(\.|$)|\.(str|cat)\.")

_PYTHON_KEYWORDS = {"and", "or", "not", "if", "else", "in", "is", "True", "False", "None"}
_CONTRAST_CODINGS = {"Treatment", "Sum", "Poly", "Helmert", "Diff"}  # the second argument of C()
_COMPARISONS = {"<", ">", "<=", ">=", "==", "!="}

# What to write in place of R's functions and operators. {0} is the function's first argument.
_R_FUNCTIONS = {
    **dict.fromkeys(["factor", "as.factor", "ordered", "as.ordered", "as.character", "relevel", "strata"], "C({0})"),
    **dict.fromkeys(["ns", "rcs", "s", "pspline"], "cr({0}, df=4, constraints='center'), a natural spline"),
    **dict.fromkeys(["as.numeric", "as.integer", "as.double"], "{0}.astype(float)"),
    "cut": "C(np.digitize({0}, [40, 60])), with your cut points",
    "interaction": "C({0}):C(other)",
    "is.na": "a column of its own: a formula sees no missing values",
    "offset": "{0}",
    "c": "a list, as in [40, 60]",
}
_R_OPERATORS = {"!": "~(x)", "&&": "&", "||": "|", "%%": "%", "%in%": "x.isin([1, 2])"}


def formula_error(text: str, reason: object) -> InputError:
    """The refusal of a formula. Only the reason's first line is kept, since formulaic's errors run to many."""
    lines = str(reason).splitlines()
    return InputError(f"The formula {text!r} cannot be used: {lines[0] if lines else ''}")


class ColumnUse(NamedTuple):
    """One way in which a formula uses a column. Each has its own alias."""

    column: str
    spelling: str  # how to show it: in Python code as the user wrote it, with any quotes
    logical: bool = False  # whether it is an operand of &, | or ~, and so must be true or false


class _Token(NamedTuple):
    """A token with its neighbours, not counting spaces. Past the ends of the formula a neighbour is ""."""

    before: str
    text: str
    after: str
    second_after: str


@dataclass
class _Bracket:
    """A bracket that has been opened and not yet closed. The top level of the formula counts as one."""

    function: str  # the function that it calls, or ""
    holds_python: bool
    operators: set[str] = field(default_factory=set)  # those seen so far in the argument that is being read


class Notation:
    """The aliased text of a formula, without its opening ~.

    `dot_columns` is what `.` stands for. `table_columns` has the names in the table, if it has been opened. They tell a
    column with a dot in its name, `age.group`, from an attribute of a column, `age.size`.
    """

    def __init__(self, text: str, dot_columns: Sequence[str] = (".",), table_columns: Container[str] = ()) -> None:
        self.text = text
        self.has_dot = False
        self.uses: list[ColumnUse] = []  # The alias of the use at position 3 is _fm3_.
        self._dot_columns = dot_columns
        self._table_columns = table_columns
        self._brackets = [_Bracket(function="", holds_python=False)]

        pieces = _TOKEN.findall(text.lstrip()[1:])
        padded = ["", *(piece for piece in pieces if not piece.isspace()), "", ""]
        tokens = map(_Token, padded, padded[1:], padded[2:], padded[3:])
        self.aliased = "".join(" " if piece.isspace() else self._rewrite(next(tokens)) for piece in pieces)

    def uses_in(self, aliased: str) -> dict[str, ColumnUse]:
        """The aliases that occur in some aliased text, each with what it stands for."""
        return {alias[0]: self.uses[int(alias[1])] for alias in _ALIAS.finditer(aliased)}

    def unaliased(self, aliased: object) -> str:
        """The text of a term, a name or an error, with each alias turned back into the user's spelling."""
        return _ALIAS.sub(lambda alias: self.uses[int(alias[1])].spelling, str(aliased))

    @property
    def _in_python(self) -> bool:
        return self._brackets[-1].holds_python

    def _rewrite(self, token: _Token) -> str:
        text = token.text
        if text.startswith("`") and len(text) > 1:
            return self._alias(text[1:-1], text, token.before, token.after)
        if text.startswith("Q("):
            quoted_name = text[2:-1].strip()
            return self._alias(quoted_name[1:-1], text, token.before, token.after)
        if text == "." and not self._in_python:
            self.has_dot = True
            return f"({' + '.join(self._alias(name, name) for name in self._dot_columns)})"
        if _WORD_START.match(text):
            return self._rewrite_word(token)

        if text in ("(", "[", "{"):
            self._open_bracket(token)
        elif text in (")", "]", "}") and len(self._brackets) > 1:
            self._brackets.pop()
        elif self._in_python:
            return self._rewrite_python_operator(token)
        elif text in ("~", "|"):
            raise formula_error(self.text, "write only the covariates, as in '~ age + C(site)'.")
        elif text in _COMPARISONS or text == "&":
            raise formula_error(self.text, f"put a term with {text} inside I(), as in I(age > 50).")
        return text

    def _alias(self, column: str, spelling: str, before: str = "", after: str = "") -> str:
        """The alias for this use of a column, which stands between the tokens `before` and `after`."""
        if self._in_python:
            beside_logical_operator = before in ("&", "|", "~") or after in ("&", "|")
            is_whole_operand = not after.startswith((".", "["))
            use = ColumnUse(column, spelling, logical=beside_logical_operator and is_whole_operand)
        else:
            use = ColumnUse(column, spelling=column)
        if use not in self.uses:
            self.uses.append(use)
        return f"_fm{self.uses.index(use)}_"

    def _open_bracket(self, token: _Token) -> None:
        is_call = token.text == "(" and _WORD_START.match(token.before) is not None
        holds_python = self._in_python or is_call or token.text == "{"
        self._brackets.append(_Bracket(function=token.before if is_call else "", holds_python=holds_python))

    def _rewrite_python_operator(self, token: _Token) -> str:
        operator = token.text
        if operator in _R_OPERATORS:
            raise formula_error(self.text, f"{operator} is R's spelling. Write {_R_OPERATORS[operator]}.")
        operators = self._brackets[-1].operators
        if operator == ",":
            operators.clear()
        operators.add(operator)
        if operators & _COMPARISONS and operators & {"&", "|"}:  # Python would apply & before the comparison.
            reason = "beside & or |, put each comparison in brackets, as in I((a > 1) & (b > 2))."
            raise formula_error(self.text, reason)
        # Python's ^ is "exclusive or". Before a number it can only be meant as R's power.
        operand = token.second_after if token.after in ("(", "-") else token.after
        return "**" if operator == "^" and _NUMBER.fullmatch(operand) else operator

    def _rewrite_word(self, token: _Token) -> str:
        word = token.text
        is_called = token.after == "("
        if is_called and word in _R_FUNCTIONS:
            advice = _R_FUNCTIONS[word].format(token.second_after)
            raise formula_error(self.text, f"{word}() is R's spelling. Write {advice}.")
        if _NUMBER.fullmatch(word):
            return word
        if not self._in_python and not is_called:
            is_r_package = token.after == token.second_after == ":"  # as in splines::ns
            return word if is_r_package else self._alias(word, word)
        if word in ("TRUE", "FALSE") or (word in ("T", "F") and token.before == "="):
            return "True" if word.startswith("T") else "False"
        if self._is_python_word(token):
            return word
        column = self._column_in(word, is_called)
        if not column:  # a plain function, such as log
            return word
        attributes = word[len(column) :]
        return self._alias(column, column, token.before, attributes or token.after) + attributes

    def _is_python_word(self, token: _Token) -> bool:
        """Whether a word belongs to Python, NumPy or formulaic, and so is not a column."""
        word = token.text
        function = self._brackets[-1].function
        is_in_module = word.startswith(("np.", "contr."))
        is_type = function.endswith(".astype") and word in ("float", "int", "bool", "str")
        is_coding = function == "C" and token.before != "(" and word in _CONTRAST_CODINGS
        is_number_or_attribute = word[0] in "0123456789."  # such as 1e3, or .mean after a bracket
        is_string_prefix = token.after.startswith(("'", '"'))
        is_argument_name = token.after == "="
        return (
            word in _PYTHON_KEYWORDS
            or is_in_module
            or is_type
            or is_coding
            or is_number_or_attribute
            or is_string_prefix
            or is_argument_name
        )

    def _column_in(self, word: str, is_called: bool) -> str:
        """The column's name with which a word starts, without any attributes: "age" in `age.mean`. It may be ""."""
        if accessor := _ACCESSOR.search(word):
            column = word[: accessor.start()]
        elif is_called:
            column = word.rpartition(".")[0]
        else:
            column = word
        stem = column.partition(".")[0]
        if column not in self._table_columns and stem in self._table_columns and _has_series_attribute(column):
            return stem
        return column


def _has_series_attribute(dotted_word: str) -> bool:
    """Whether what follows the first dot is an attribute of a pandas Series."""
    import pandas as pd

    return hasattr(pd.Series, dotted_word.split(".")[1])
