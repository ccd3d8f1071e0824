"""The table of results that ends a run."""

from typing import Any

import numpy as np

from parvarpro.migrations import recovered_codes
from parvarpro.notices import has_doubts
from parvarpro.study.spec.definition import Study
from parvarpro.study.spec.sweep import label
from parvarpro.study.store import netcdf
from parvarpro.study.store.folder import Store

# The table's rows and parameters, and the digits of an estimate.
_MOST_ROWS, _MOST_PARAMETERS, _DIGITS = 12, 5, 7
# Values that are read at a time, and as how many a case's message counts.
_BLOCK_VALUES, _MESSAGE_VALUES = 2**21, 200
_GOOD = (b"converged", b"completed")


def results_table(store: Store, study: Study) -> tuple[str, list[str]]:
    """A row for each case of a small study, else the medians along one axis; and the warnings that cases carry."""
    with netcdf.opened(store.output) as dataset:
        count = study.size
        status = netcdf.texts(dataset["status"][...]).reshape(count)
        names = [name.decode() for name in netcdf.texts(dataset["parameter"][...])]
        columns = dict(
            zip(names[:_MOST_PARAMETERS], np.reshape(dataset["y_final"][...], (count, len(names))).T, strict=False)
        )
        columns["steps"] = steps = np.reshape(dataset["n_iterations"][...], count)
        rre, work = np.full((2, count), np.nan)
        messages: dict[str, list] = {}
        for box, first, cases in netcdf.blocks(
            study.shape, _BLOCK_VALUES // (len(dataset["iteration"]) + _MESSAGE_VALUES)
        ):
            part = slice(first, first + cases)
            rre[part] = netcdf.get(dataset["rre"], box)[np.arange(cases), steps[part]]
            work[part] = np.nansum(netcdf.get(dataset["inner_iterations"], box), axis=1)
            for number, (message, codes) in enumerate(_messages(dataset, box, status[part]), first):
                if kind := heading_of(status[number], codes):
                    messages.setdefault(kind, [0, number, message])[0] += 1
        columns |= {"rre": rre, "inner its": work, "seconds": np.reshape(dataset["wall_seconds"][...], count)}
    columns = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    warnings = [f"{n:,} {kind}, such as {study.describe(first)}: {text}" for kind, (n, first, text) in messages.items()]
    if store.failures.exists():
        warnings.append(f"The failures are listed in {store.failures}; --retry-failed runs them again.")
    return aligned(_rows(study, status, columns)), warnings


def _messages(dataset: Any, box: tuple[slice, ...], statuses: np.ndarray) -> list[tuple[str, str]]:
    """Each case's message and codes."""

    def texts(name: str) -> list[str]:
        return [text.decode() for text in netcdf.texts(netcdf.get(dataset[name], box)).tolist()]

    messages = texts("message")
    if "warnings" in dataset.variables:
        return list(zip(messages, texts("warnings"), strict=True))
    return [(text, recovered_codes(status.decode(), text)) for status, text in zip(statuses, messages, strict=True)]


def heading_of(status: bytes, codes: str) -> str | None:
    """Under which heading a case is mentioned, if at all."""
    if status not in (*_GOOD, b"pending"):
        return status.decode()
    if has_doubts(codes):
        return "with a warning"
    return "with a note" if codes else None


def _rows(study: Study, status: np.ndarray, columns: dict[str, np.ndarray]) -> list[list[str]]:
    def cells(chosen: np.ndarray) -> list[str]:
        finite = [values[chosen][np.isfinite(values[chosen])] for values in columns.values()]
        digits = [3 if name in ("rre", "seconds") else _DIGITS for name in columns]
        return [f"{np.median(v):.{d}g}" if len(v) else "-" for v, d in zip(finite, digits, strict=True)]

    if study.size <= _MOST_ROWS:
        keys = [key for axis in study.axes if len(axis) > 1 for key in axis.columns]
        return [[*keys, "status", *columns]] + [
            [*(label(study.swept_values(n)[key]) for key in keys), status[n].decode(), *cells(np.array([n]))]
            for n in range(study.size)
        ]
    is_good, numbers = np.isin(status, _GOOD), np.arange(study.size).reshape(study.shape)
    short = [axis for axis in study.axes if 1 < len(axis) <= _MOST_ROWS and axis.dimension in axis.columns]
    preference = {"schedule": 0, "criterion": 1, "y0": 3, "seed": 4}
    groups = {"all": numbers.reshape(-1)}
    heading = "medians"
    if short:
        axis = min(short, key=lambda axis: preference.get(axis.dimension, 2))
        position, heading = study.axes.index(axis), f"medians by {axis.dimension}"
        groups = {label(v): numbers.take(i, position).reshape(-1) for i, v in enumerate(axis.columns[axis.dimension])}
    return [[heading, "good", *columns]] + [
        [name, f"{is_good[members].sum()}/{len(members)}", *cells(members[is_good[members]])]
        for name, members in groups.items()
    ]


def aligned(rows: list[list[str]]) -> str:
    """The cells in columns."""
    rows = [[cell if cell.isprintable() else ascii(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    )
