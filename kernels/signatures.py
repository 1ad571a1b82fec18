"""From a kernel's annotations to the Numba types that it is compiled for."""

import inspect
from collections.abc import Callable
from typing import Any, get_args, get_type_hints

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typeconv import Conversion
from numba.core.typing import Context as TypingContext
from numba.extending import lower_cast, models, register_model

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}


def argument_types(function: Callable[..., object]) -> tuple[types.Type, ...]:
    """The Numba type of each of the function's arguments, as it is annotated."""
    parameters = inspect.signature(function).parameters.values()
    return tuple(_numba_type(parameter.annotation) for parameter in parameters)


def _numba_type(annotation: Any) -> types.Type:
    """The annotation is a scalar's class, a named tuple's class, or `Annotated[Python's type, Numba's type]`."""
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if isinstance(annotation, type) and issubclass(annotation, tuple):
        fields = get_type_hints(annotation, include_extras=True).values()
        return _DeclaredTuple([_numba_type(field) for field in fields], annotation)
    return get_args(annotation)[1]


class _DeclaredTuple(types.NamedTuple):  # type: ignore[misc]
    """The type of a named tuple as it is annotated.

    Numba converts a plain argument to its declared type, such as a writable array to a read-only one, but wants the
    fields of a named tuple to match exactly. This type lets each field convert as a plain argument would.
    """

    def can_convert_from(self, context: TypingContext, source: types.Type) -> Conversion | None:
        if not isinstance(source, types.BaseNamedTuple) or source.fields != self.fields:
            return None
        conversions = [context.can_convert(actual, declared) for actual, declared in zip(source, self, strict=True)]
        if None in conversions:
            return None
        # The least safe field decides. Numba reserves `exact` for equal types, and `promote` is the next best.
        return max(Conversion.promote, *conversions)


register_model(_DeclaredTuple)(models.TupleModel)


def _convert_fields(
    context: BaseContext, builder: ir.IRBuilder, source: types.BaseNamedTuple, declared: _DeclaredTuple, value: ir.Value
) -> ir.Value:
    fields = [
        context.cast(builder, builder.extract_value(value, position), source[position], declared[position])
        for position in range(len(declared))
    ]
    return context.make_tuple(builder, declared, fields)


lower_cast(types.BaseNamedTuple, _DeclaredTuple)(_convert_fields)
