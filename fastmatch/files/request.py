"""What one call of `read_table` asks for, and the warnings it gathers."""

import importlib
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import ModuleType

from fastmatch.errors import InputError


def option(name: str, value: str | list[str] | None = None) -> str:
    """An option as Python and the command spell it."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return f"{name}= ({flag})"
    typed = ",".join(value) if isinstance(value, list) else value
    return f"{name}={value!r} ({flag} {typed!r})"


def optional_reader(module: str, package: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"Reading {kind} needs the package {package}: pip install {package}") from error


def as_words(name: str, given: object) -> tuple[str, ...] | None:
    """One name or value, or several, as distinct strings."""
    if given is None:
        return None
    # A mapping would be read as its keys, which is never what was meant.
    several = isinstance(given, Iterable) and not isinstance(given, str | bytes | dict)
    items = list(given) if several and isinstance(given, Iterable) else [given]
    if not all(isinstance(item, str | numbers.Real) for item in items):
        raise InputError(f"{option(name)} takes a list of strings or numbers, not {given!r}.")
    return tuple(dict.fromkeys(str(item) for item in items))


@dataclass(frozen=True)
class Request:
    columns: tuple[str, ...] | None
    text: tuple[str, ...]
    missing_values: tuple[str, ...] | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    treatment: str | None = None  # one of `columns`, where yes and no are the names of arms
    rest: bool = False  # read every other named column too
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.columns == ():
            raise InputError(f"{option('columns')} is empty. Name a column, or leave it out to read them all.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} must be '.' or ',', not {self.decimal!r}.")
        for name in ("encoding", "sheet"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{option(name)} takes a name, not {getattr(self, name)!r}.")

    def refuse_options(self, kind: str, *names: str) -> None:
        """Refuse whichever of these options was given, since this kind of file has no use for it."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{option(name)} does not apply to {kind}. Leave it out.")

    @property
    def missing_words(self) -> list[str]:
        return ["", *(word.strip() for word in self.missing_values or ())]

    @property
    def missing_numbers(self) -> list[float]:
        """The missing codes that are numbers, so that -99 also finds -99.0."""
        codes = []
        for word in self.missing_words:
            try:
                codes.append(float(word))
            except ValueError:
                continue
        return [code for code in codes if not math.isnan(code)]
