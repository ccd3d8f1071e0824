"""The `[sweep]` table: each key is an axis of the grid of cases, and `zip` and `sample` put several keys on one."""

import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.keys import Table, as_integer, as_number, as_vector, choice, integer, show, suggestion
from parvarpro.study.settings import ARGUMENT_PREFIX, TABLES, as_argument, table_of

#: A larger sweep is most likely a slip: the identities of all its cases are held in memory.
MOST_CASES = 1_000_000
#: Computed values are rounded to these significant digits, so that `sel(lam=0.3)` finds 0.30000000000000004.
_DIGITS = 12
#: A point of a `linspace` below this share of its ends is a zero with a rounding error, which _DIGITS would keep.
_ZERO_SHARE = 1e-14
#: A given value is rounded only if that changes it by less than this share, which is the error of computing it.
_ROUNDING = 2e-15
#: Computed values are rounded only if that moves none by more than this share of the mean step between them.
_MOST_SHIFT = 0.01


@dataclass
class Axis:
    """One dimension of the grid of cases."""

    dimension: str
    #: The values of each key along the axis.
    columns: dict[str, list[Any]]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


class _Sampling(Table):
    """The keys of `[sweep.sample]` that are not ranges."""

    method: str = choice("lhs", "lhs", "sobol")
    count: int | None = integer(None, 1)
    sample_seed: int = integer(0, 0)


_Column = tuple[int, Callable[[], list[Any]]]


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _rounded_all(values: np.ndarray) -> list[Any]:
    """Computed values, with a row for each case, as a user would type them."""
    rounded = np.vectorize(_rounded)(values)
    is_faithful = np.abs(rounded - values) * len(values) <= _MOST_SHIFT * np.ptp(values, axis=0)
    return np.where(is_faithful.all(axis=0) | (np.ptp(values, axis=0) == 0), rounded, values).tolist()


def _tidy(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_tidy, value))
    return (
        near if isinstance(value, float) and math.isclose(near := _rounded(value), value, rel_tol=_ROUNDING) else value
    )


def tidied(values: Sequence[Any]) -> list[Any]:
    """Without their rounding errors, so that 0.30000000000000004 is 0.3. As they are, if that would merge two."""
    tidy = list(map(_tidy, values))
    return tidy if len(set(map(repr, tidy))) == len(set(map(repr, values))) else list(values)


def checked_value(name: str, value: Any, where: str) -> Any:
    """One value of a key or of a factory's argument, converted as its table would convert it."""
    if name.startswith(ARGUMENT_PREFIX):
        try:
            return as_argument(value)
        except ValueError:
            raise InputError(
                f"{where}: {name} = {show(value)} cannot be stored. It must be text, true or false, a number "
                "(whole ones below 2⁶³, and not nan), or a list or table of those."
            ) from None
    return getattr(TABLES[str(table_of(name))].checked({name: value}, where), name)


def flat_keys(table: Mapping[str, Any], arguments: Collection[str]) -> dict[str, Any]:
    """The entries under the names of their dimensions, however they were qualified."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if name in ("problem", "solver", "args") and isinstance(value, dict):
            flat |= flat_keys({f"{name}.{inner}": each for inner, each in value.items()}, arguments)
        else:
            flat[short_name(name, arguments)] = value
    return flat


def short_name(name: str, arguments: Collection[str]) -> str:
    """A key without the name of its table. A factory's argument gets the prefix "arg_"."""
    name = name.removeprefix("problem.").removeprefix("solver.")
    if name.startswith("args."):
        return ARGUMENT_PREFIX + name.removeprefix("args.")
    return ARGUMENT_PREFIX + name if name in arguments and table_of(name) is None else name


def parse_sweep(table: Mapping[str, Any], arguments: Collection[str]) -> list[Axis]:
    """The axes in the order of the file. `arguments` are the names in `[problem.args]`."""
    planned: list[tuple[str, dict[str, _Column]]] = []
    for name, value in flat_keys(table, arguments).items():
        if name in ("zip", "sample"):
            for number, group in enumerate(value if isinstance(value, list) else [value], start=1):
                if not isinstance(group, dict) or not group:
                    raise InputError(f"[sweep.{name}] must be a table of keys and their values.")
                columns = (_zipped if name == "zip" else _sampled)(flat_keys(group, arguments))
                planned.append((name if number == 1 else f"{name}{number}", columns))
        else:
            planned.append((name, {name: _column(name, value, "[sweep]")}))
    names = [name for _, columns in planned for name in columns]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"[sweep] varies {twice[0]} twice. Keep one of the two.")
    lengths = [next(iter(columns.values()))[0] for _, columns in planned]
    if (count := math.prod(lengths)) > MOST_CASES:
        raise InputError(
            f"[sweep] makes {count:,} cases ({' × '.join(f'{length:,}' for length in lengths)}), and the limit is "
            f"{MOST_CASES:,}. Use fewer values, [sweep.sample], or several studies."
        )
    return [_axis(dimension, columns) for dimension, columns in planned]


def _axis(dimension: str, planned: dict[str, _Column]) -> Axis:
    """Makes and checks an axis' values, none of which may occur twice."""
    columns = {name: [checked_value(name, v, "[sweep]") for v in values()] for name, (_, values) in planned.items()}
    seen = set()
    for row in zip(*columns.values(), strict=True):
        if (texts := tuple(map(_exact_label, row))) in seen:
            shown = ", ".join(f"{name} = {value}" for name, value in zip(columns, texts, strict=True))
            raise InputError(f"[sweep] lists {shown} twice. Remove one.")
        seen.add(texts)
    return Axis(dimension, columns)


def label(value: Any) -> str:
    """A value as text: 2 and 2.0 are the same."""
    return _exact_label(_tidy(value))


def labels(values: Sequence[Any]) -> list[str]:
    """Texts that differ wherever the values do."""
    return list(map(_exact_label, tidied(values)))


def _exact_label(value: Any) -> str:
    if isinstance(value, list | tuple):
        is_scalar = isinstance(value, tuple) and len(value) == 1
        return _exact_label(value[0]) if is_scalar else f"[{', '.join(map(_exact_label, value))}]"
    if isinstance(value, float):
        return f"{value:.{_DIGITS}g}" if _rounded(value) == value else repr(float(value)).removesuffix(".0")
    return value if isinstance(value, str) else show(value)


def _require_key(name: str, where: str) -> None:
    """Refuses a name that cannot be swept."""
    if table_of(name) not in ("problem", "solver"):
        valid = [*TABLES["problem"].model_fields, *TABLES["solver"].model_fields]
        raise InputError(
            f'{where} has no key "{name}": it takes those of [problem] and [solver]. {suggestion(name, valid)}'
        )
    if name.startswith(ARGUMENT_PREFIX) and not name.isidentifier():
        raise InputError(
            f'{where}: "{name.removeprefix(ARGUMENT_PREFIX)}" is not a name that a Python argument can have.'
        )


def _column(name: str, given: Any, where: str) -> _Column:
    """The number of values, and a function that makes them: a sweep is sized before it is expanded."""
    _require_key(name, where)
    if hasattr(given, "tolist"):
        given = given.tolist()
    elif isinstance(given, tuple | range):
        given = list(given)
    if not isinstance(given, dict):
        values = given if isinstance(given, list) else [given]
        if not values:
            raise InputError(f"{where}: {name} is an empty list. Give at least one value, or remove the key.")
        return len(values), lambda: values
    try:
        ((kind, numbers),) = given.items()
        if kind == "range":
            span = range(*map(as_integer, numbers if isinstance(numbers, list) else [numbers]))
            if span:
                return (span[-1] - span[0]) // span.step + 1, lambda: list(span)
        elif kind in ("linspace", "geomspace") and len(numbers) == 3:
            start, stop, count = as_number(numbers[0]), as_number(numbers[1]), as_integer(numbers[2])
            if count > 0 and (kind == "linspace" or (start != 0 != stop and (start > 0) == (stop > 0))):
                return count, lambda: _spaced(kind, start, stop, count)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{where}: {name} = {show(given)} gives no values. It must be a list, {{ range = [start, stop] }}, "
        "{ linspace = [first, last, count] }, or { geomspace = [first, last, count] } with ends of one sign."
    )


def _spaced(kind: str, start: float, stop: float, count: int) -> list[float]:
    """The values of a `linspace` or `geomspace`."""
    values = getattr(np, kind)(start, stop, count)
    if kind == "linspace":
        values[np.abs(values) < _ZERO_SHARE * max(abs(start), abs(stop))] = 0.0
    return _rounded_all(values)


def _zipped(group: dict[str, Any]) -> dict[str, _Column]:
    """The keys of a `[sweep.zip]`, which must have equally many values."""
    columns = {name: _column(name, values, "[sweep.zip]") for name, values in group.items()}
    if len({count for count, _ in columns.values()}) > 1:
        counts = ", ".join(f"{name} has {count}" for name, (count, _) in columns.items())
        raise InputError(f"[sweep.zip] needs the same number of values for each key, but {counts}.")
    return columns


def _sampled(group: dict[str, Any]) -> dict[str, _Column]:
    """The keys of a `[sweep.sample]`. Each takes its own coordinates of one Latin hypercube or Sobol sample."""
    sampling = _Sampling.checked({n: v for n, v in group.items() if n in _Sampling.model_fields}, "[sweep.sample]")
    ranges = {name: _sample_range(name, given) for name, given in group.items() if name not in _Sampling.model_fields}
    if sampling.count is None or not ranges:
        raise InputError(
            "[sweep.sample] needs a `count`, and a key with a range, as in lam = { loguniform = [0.01, 1] }."
        )
    count, ends = sampling.count, np.cumsum([0, *(len(low) for _, low, _ in ranges.values())])

    def values(position: int, is_log: bool, low: np.ndarray, high: np.ndarray) -> list[Any]:
        from scipy.stats import qmc

        engine = (qmc.Sobol if sampling.method == "sobol" else qmc.LatinHypercube)(
            int(ends[-1]), seed=sampling.sample_seed
        )
        with warnings.catch_warnings():
            # Sobol points are best in powers of two, which the manual says.
            warnings.simplefilter("ignore", UserWarning)
            unit = engine.random(count)[:, ends[position] : ends[position + 1]]
        points = low * (high / low) ** unit if is_log else low + (high - low) * unit
        return _rounded_all(points[:, 0] if len(low) == 1 else points)

    return {name: (count, partial(values, position, *span)) for position, (name, span) in enumerate(ranges.items())}


def _sample_range(name: str, given: Any) -> tuple[bool, np.ndarray, np.ndarray]:
    """Whether the range is logarithmic, and its lower and upper ends as vectors."""
    _require_key(name, "[sweep.sample]")
    try:
        ((kind, (low, high)),) = given.items()
        low, high = np.array([as_vector(low), as_vector(high)])
        if np.all(low <= high) and (kind == "uniform" or (kind == "loguniform" and np.all(low > 0))):
            return kind == "loguniform", low, high
    except (AttributeError, TypeError, ValueError):
        pass
    raise InputError(
        f"[sweep.sample]: {name} = {show(given)} is not a range. It must be {{ uniform = [low, high] }}, or "
        "{ loguniform = [low, high] } with low > 0. For a vector, low and high are lists."
    )
