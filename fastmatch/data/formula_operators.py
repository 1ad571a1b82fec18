"""Catches arithmetic that was written with a formula's operators.

In a formula the signs ^, *, :, - and / combine terms. So `age^2` is just `age`, and `age - weight` removes a term.
Users often mean arithmetic, which must go inside I(). An operator that would do nothing at all is refused. One that
does something, though perhaps not what was meant, draws a warning or a note.
"""

from typing import TYPE_CHECKING

from fastmatch.data.notation import Notation, formula_error
from fastmatch.diagnostics import Diagnostic

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode, Token


def check_operators(syntax_tree: "ASTNode", notation: Notation) -> tuple[list[Diagnostic], list[Diagnostic]]:
    """The notes and the warnings about a formula's operators, from formulaic's tree of its aliased text."""
    notes: list[Diagnostic] = []
    warnings: list[Diagnostic] = []
    nodes = [syntax_tree]
    for node in nodes:  # The list grows as each operator's operands are reached.
        if not hasattr(node, "operator"):
            continue
        nodes += node.args
        sign = node.operator.symbol
        if sign in ("^", "**"):
            notes.append(_check_power(node, notation))
        elif sign == "-":
            _check_removal(node, notation)
        elif sign in ("*", ":", "/") and (warning := _check_product(node, notation)):
            warnings.append(warning)
    return notes, warnings


def _check_power(node: "ASTNode", notation: Notation) -> Diagnostic:
    """A power of a sum gives the products of its terms, so a power of one term is that term."""
    sign = node.operator.symbol
    base, exponent = node.args
    terms = _terms_of(base)
    shown = _first_term(terms, notation)
    power = f"I({shown}**{exponent})"
    if len(terms) == 1:
        raise formula_error(notation.text, f"{shown}{sign}{exponent} means {shown} alone. For a power, write {power}.")
    message = f"In a formula, {sign} gives products of different terms. A power is written {power}."
    return Diagnostic("formula-power", message)


def _check_removal(node: "ASTNode", notation: Notation) -> None:
    """Refuse to remove a term that is not there. With `.` that is allowed, since it may leave the column out anyway."""
    present = _terms_of(node.args[0]) if len(node.args) == 2 else []  # A minus sign may open the formula.
    removed = _terms_of(node.args[-1])
    if not notation.has_dot and any(term not in present for term in removed):
        first = _first_term(present, notation)
        second = _first_term(removed, notation)
        raise formula_error(
            notation.text, f"- removes {second}, which is no term. To subtract, write I({first} - {second})."
        )


def _check_product(node: "ASTNode", notation: Notation) -> Diagnostic | None:
    """A factor times itself is that factor, and a / b is a + a:b."""
    sign = node.operator.symbol
    left_terms, right_terms = map(_terms_of, node.args)
    first = _first_term(left_terms, notation)
    second = _first_term(right_terms, notation)
    if len(left_terms) == 1 and left_terms == right_terms:
        raise formula_error(
            notation.text, f"{first}{sign}{second} means {first} alone. For a square, write I({first}**2)."
        )
    if sign == "/":
        message = f"In a formula, / nests terms. If you meant a ratio, write I({first} / {second})."
        return Diagnostic("formula-arithmetic", message)
    on_both_sides = set().union(*left_terms) & set().union(*right_terms)
    if on_both_sides and not notation.has_dot:
        name = notation.unaliased(min(on_both_sides))
        message = f"In a formula, {name} times {name} is {name}. For a square, add I({name}**2)."
        return Diagnostic("formula-arithmetic", message)
    return None


def _terms_of(operand: "ASTNode | Token") -> list[list[str]]:
    """An operand's terms, each as its sorted factors. Plain numbers, such as the intercept's 1, are left out."""
    terms = [
        sorted(str(factor) for factor in term.factors if factor.eval_method.value != "literal")
        for term in operand.to_terms()
    ]
    return [factors for factors in terms if factors]


def _first_term(terms: list[list[str]], notation: Notation) -> str:
    """An example for a message: the first term, written as arithmetic, or "x" if there is none."""
    return notation.unaliased(" * ".join(terms[0])) if terms else "x"
