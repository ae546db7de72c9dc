"""Design variables that take their values from a list."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from openmdao_atc.errors import SetupError
from openmdao_atc.numerics.arrays import Vector

#: The `choices` option.
Lists: TypeAlias = Mapping[str, Sequence[Any]]
# An integer variable with a wider range is refused, since its options are listed in memory.
_MOST_INTEGERS = 10**6


@dataclass(frozen=True)
class Choice:
    """One entry of a design variable. That of a discrete variable holds a place in the list."""

    name: str
    entry: int
    #: As the user gave them, with numbers in rising order.
    options: Sequence[Any] = field(repr=False)
    #: Per option, the entry's value.
    values: Vector = field(repr=False, compare=False)
    #: The model may be run between the options, since the variable is a float.
    is_continuous: bool
    is_ordered: bool
    #: A run has shown that some output has no slope between the options, and yet depends on it.
    is_flat: bool = field(default=False, compare=False)

    @property
    def is_discrete(self) -> bool:
        """Only its options tell what it does, so it is never relaxed or differenced."""
        return self.is_flat or not self.is_continuous

    def nearest(self, value: float) -> float:
        return float(self.values[np.abs(self.values - value).argmin()])

    def plain(self, place: int) -> float | str | None:
        """That option as a number or as text. None for a negative place."""
        if place < 0:
            return None
        option = self.options[place]
        option = option.item() if isinstance(option, np.generic) else option
        return option if isinstance(option, int | float) else str(option)

    def place_of(self, option: Any) -> int:
        """Its place in the list, or that of the nearest."""
        if self.is_ordered and isinstance(option, Real):
            return int(np.abs(np.asarray(self.options, float) - float(option)).argmin())
        return next((k for k, own in enumerate(self.options) if _same(own, option)), 0)


def require_known(lists: Lists, variables: Sequence[str], rows: Sequence[str]) -> None:
    for name in (name for name in lists if name not in {*variables, *rows}):
        close = get_close_matches(name, variables, 1)
        raise SetupError(
            f"choices names {name!r}, which is not a design variable."
            + (f" Did you mean {close[0]!r}?" if close else " Declare it with add_design_var.")
        )


def of_continuous(
    lists: Lists, variable: str, rows: Sequence[tuple[str, int, float, float]], units: Vector
) -> Iterator[Choice]:
    """A row is a name, an entry and bounds. `units` are a factor and an offset to the user's."""
    for name, entry, lower, upper in rows:
        if (given := lists.get(name, lists.get(variable))) is None:
            continue
        if not _are_numbers(given):
            raise SetupError(
                f"choices gives '{name}' values that are no numbers, but it is continuous. Declare "
                "it with add_discrete_input."
            )
        options = _in_order(name, given)
        values = np.asarray(options, float) / units[0] - units[1]
        _require_within(name, options, values, lower, upper)
        yield Choice(name, entry, options, values, is_continuous=True, is_ordered=True)


def of_discrete(
    lists: Lists, variable: str, value: Any, rows: Sequence[tuple[str, int, float, float]]
) -> Iterator[Choice]:
    is_integer = isinstance(value, Integral) or np.asarray(value).dtype.kind in "iu"
    for name, entry, lower, upper in rows:
        if (given := lists.get(name, lists.get(variable))) is None:
            if not (is_integer and upper - lower < _MOST_INTEGERS):
                raise SetupError(
                    f"the design variable '{name}' is discrete, and nothing says what it may be. "
                    f"List its values, as in choices={{{variable!r}: [...]}}"
                    + (", or give it both bounds." if is_integer else ".")
                )
            if not (given := range(int(np.ceil(lower)), int(np.floor(upper)) + 1)):
                raise SetupError(f"no integer lies within the bounds of '{name}'. Widen them.")
        choice = Choice(name, entry, [], np.zeros(0), False, _are_numbers(given))
        if choice.is_ordered:
            options = _in_order(name, given)
            _require_within(name, options, np.asarray(options, float), lower, upper)
        else:
            own = list(given.tolist() if isinstance(given, np.ndarray) else given)
            options = [a for k, a in enumerate(own) if not any(_same(a, b) for b in own[:k])]
        if isinstance(value, np.ndarray) and is_integer and np.any(np.mod(options, 1)):
            raise SetupError(f"'{name}' holds integers, but choices gives it other values.")
        yield replace(choice, options=options, values=np.arange(len(options), dtype=float))


def _are_numbers(given: Sequence[Any]) -> bool:
    return isinstance(given, range) or all(isinstance(own, Real) for own in given)


def _same(a: Any, b: Any) -> bool:
    return a is b or ((type(a) is type(b) or np.isscalar(a)) and bool(np.all(a == b)))


def _in_order(name: str, given: Sequence[Any]) -> Sequence[Any]:
    if isinstance(given, range):
        return given if given.step > 0 else given[::-1]
    if not np.isfinite(np.asarray(given, float)).all():
        raise SetupError(f"choices gives '{name}' a value that is NaN or infinite. Remove it.")
    return sorted(set(given.tolist() if isinstance(given, np.ndarray) else given))


def _require_within(
    name: str, options: Sequence[Any], values: Vector, lower: float, upper: float
) -> None:
    rounding = 1e-12 * np.abs(values)
    for k in np.flatnonzero((values < lower - rounding) | (values > upper + rounding)).tolist():
        raise SetupError(
            f"choices gives '{name}' the value {options[k]}, which is outside its bounds. Remove "
            "that value, or widen the bounds."
        )
