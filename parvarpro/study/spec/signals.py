"""The signals of a study over rows: the file's array with its signal axis last, and which rows are worth a fit."""

import math
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files.checks import describe_shape
from parvarpro.files.masks import read_mask
from parvarpro.files.stacks import Stack, read_stack
from parvarpro.rows.maps import has_signal, map_axes
from parvarpro.study.settings import ProblemSettings
from parvarpro.study.spec.rows import EMPTY, FITTED, MASKED, RowGrid

_SLICE_VALUES = 1 << 20


class Signals:
    """Making one reads the file, whose values keep their type until a row is asked for."""

    def __init__(self, folder: Path, settings: ProblemSettings) -> None:
        self._name, self._folder, self._mask = str(settings.rows), folder, settings.row_mask
        self._stack = stack = read_stack(folder / self._name, settings.headings)
        #: The signal axis, counted from 0.
        self.axis = self._find_axis(stack, settings.signal_axis)
        self._others = [axis for axis in range(stack.values.ndim) if axis != self.axis]
        self._values = np.moveaxis(stack.values, self.axis, -1)
        self._type = np.complex128 if stack.values.dtype.kind == "c" else np.float64
        labels = np.asarray(stack.coordinates.get(self.axis, {}).get("values", ""))
        self._coordinate = labels.astype(float) if labels.dtype.kind in "iuf" else None

    def _find_axis(self, stack: Stack, given: int | str | None) -> int:
        shape, names = stack.values.shape, stack.names
        if len(shape) < 2:
            raise InputError(f"{self._name} holds one signal only. Give a table or a stack of them.")
        axis = names.index(given) if given in names else given
        if isinstance(axis, int) and -len(shape) <= axis < len(shape) and shape[axis] > 1:
            return axis % len(shape)
        words = names or (("down the columns", "along the rows") if len(shape) == 2 else ())
        choices = [
            f"{number} ({words[number] + ', ' if words else ''}{length:,} values)"
            for number, length in enumerate(shape)
            if length > 1
        ]
        fault = "rows needs signal_axis" if given is None else f"signal_axis = {given!r} does not fit {self._name}"
        raise InputError(f"[problem]: {fault}. Give the axis along which each signal runs: {' or '.join(choices)}.")

    @property
    def bytes(self) -> int:
        return self._values.nbytes

    def arguments(self, row: int) -> dict[str, Any]:
        """What a factory may take. The arrays are its own."""
        index: tuple[int, ...] = ()
        for length in self._values.shape[-2::-1]:
            row, position = divmod(row, length)
            index = (position, *index)
        found = {"b": self._values[index].astype(self._type), "index": index}
        return found if self._coordinate is None else found | {"coordinate": self._coordinate.copy()}

    def grid(self, taken_names: Collection[str]) -> RowGrid:
        """Reads the mask. The maps' axes avoid `taken_names`."""
        stack, (*shape, length) = self._stack, self._values.shape
        fates, has_gaps = self._fates()
        counts = np.bincount(fates, minlength=EMPTY + 1)
        left_out = [f"{counts[MASKED]:,} masked"] * bool(counts[MASKED])
        left_out += [f"{counts[EMPTY]:,} empty (constant or missing)"] * bool(counts[EMPTY])
        if not counts[FITTED]:
            raise InputError(f"{self._name} has no row to fit: {', '.join(left_out)}. Check the file and the mask.")
        size = describe_shape(tuple(shape)) if len(shape) > 1 else f"{math.prod(shape):,}"
        reading = f"{self._name}: {size} signals of {length:,} values; "
        reading += ", ".join([f"{counts[FITTED]:,} to fit", *left_out]) + "."
        if gaps := np.count_nonzero(has_gaps & (fates == FITTED)):
            reading += f" In {gaps:,} of those to fit, values are missing or infinite."
        names = self._names(taken_names)
        coordinates = {name: stack.coordinates[axis] for axis, name in names.items() if axis in stack.coordinates}
        sizes = dict(zip(names.values(), shape, strict=True))
        return RowGrid(sizes, fates, coordinates, stack.attributes, " ".join([reading, *stack.remarks]))

    def _fates(self) -> tuple[np.ndarray, np.ndarray]:
        """That of each row, and whether it has values that are not finite."""
        shape = self._values.shape[:-1]
        is_live, has_gaps = np.zeros((2, *shape), dtype=bool)
        # A slice at a time, so that no second array of the file's size is needed.
        width = max(_SLICE_VALUES // self._values[0].size, 1)
        for position in (slice(first, first + width) for first in range(0, shape[0], width)):
            part = self._values[position]
            is_live[position], has_gaps[position] = has_signal(part), ~np.isfinite(part).all(axis=-1)
        fates = np.where(is_live, FITTED, EMPTY).astype(np.uint8)
        if self._mask is not None:
            names = tuple(self._stack.names[axis] for axis in self._others) if self._stack.names else ()
            coordinates = {
                n: self._stack.coordinates[a] for n, a in enumerate(self._others) if a in self._stack.coordinates
            }
            like = Stack(fates, names, coordinates, self._stack.attributes)
            fates[~read_mask(self._folder / self._mask, like)] = MASKED
        return fates.reshape(-1), has_gaps.reshape(-1)

    def _names(self, taken: Collection[str]) -> dict[int, str]:
        """Those of the maps' axes, by the axes' numbers in the file."""
        given = [self._stack.names[axis] for axis in self._others] if self._stack.names else []
        return dict(zip(self._others, map_axes(given, self._others, taken), strict=True))
