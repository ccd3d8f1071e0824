"""The report of a study over the rows of a file: its findings, maps and tables."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D

from parvarpro.analysis.maps import Maps
from parvarpro.analysis.report.drawing import COLOURS, LOW_ROW_HEIGHT, USER_COLOURS, Picture, add_legend, grid, wrapped
from parvarpro.analysis.report.formats import Table
from parvarpro.analysis.report.map_drawing import NO_VALUE, SCALE_ENDS, Canvas, Layer, limits_of
from parvarpro.analysis.report.survey import MOST_PARAMETERS, spread
from parvarpro.analysis.report.wording import counted, listed, shortened, shown

_MOST_SETTINGS, _MOST_BINS, _LABEL_WIDTH = 4, 50, 60
_PERCENTILES = {"5%": 5, "median": 50, "95%": 95}
#: The classes of the map of outcomes. The first three have numbers in the other maps.
_OUTCOMES = {
    "good": COLOURS["halving"],
    "on a bound": USER_COLOURS[1],
    "with a warning": COLOURS["harmonic"],
    "max_iterations": COLOURS["adaptive"],
    "degenerate": USER_COLOURS[0],
    "failed": COLOURS["fixed"],
    "pending": "#777777",
    "empty": "#000000",
    "masked": NO_VALUE,
}
_TROUBLES = ("with a warning", "max_iterations", "degenerate", "failed", "pending")


class MapReport:
    """What the page shows. Figures are drawn as the sections are read."""

    def __init__(self, maps: Maps) -> None:
        self._maps, self._canvas = maps, Canvas(maps)
        self._settings = spread(list(range(len(maps.status))), _MOST_SETTINGS)
        self._outcomes = np.select(
            [maps.has_doubts, maps.on_bound, maps.good], ["with a warning", "on a bound", "good"], maps.status
        )
        self.sweep = [(", ".join(maps.keys_on(dim)), maps.dataset.sizes[dim]) for dim in maps.swept]

    def sections(self) -> dict[str, Iterator[Picture | Table]]:
        return {"Maps": self._pictures(), "Statistics": self._statistics(), "Problems": self._problems()}

    def _label(self, setting: int) -> str:
        return ", ".join(f"{key} = {shown(value)}" for key, value in self._maps.setting(setting).items())

    def _titled(self, title: str, setting: int) -> str:
        return f"{title}, {self._label(setting)}" if len(self._maps.status) > 1 else title

    def cautions(self) -> Iterator[str]:
        maps, counts = self._maps, Counter(self._outcomes.ravel().tolist())
        if gaps := [f"{counts[word]:,} {word}" for word in _TROUBLES[1:] if counts[word]]:
            yield f"Of {counted(int(maps.is_case.sum()), 'fit')}, some have no number in the maps: {listed(gaps)}."
        if count := counts["with a warning"]:
            yield f"There is a warning on {counted(count, 'fit')} whose numbers are in the maps. See Problems."
        if count := int(maps.on_bound.sum()):
            yield f"In {counted(count, 'fit')} a parameter ended on a bound. The map shows the bound, not an estimate."
        if maps.y_std is None:
            yield "No deviations are stored, so a row of mere noise looks like any other. Set uncertainty = true."
        for number, name in enumerate(maps.parameters[:MOST_PARAMETERS] if maps.y_std is not None else ()):
            is_vague = maps.good & ~(maps.y_std[..., number] <= np.abs(maps.y[..., number]))  # type: ignore[index]
            if count := int((is_vague & ~np.isnan(maps.y[..., number])).sum()):
                yield f"In {counted(count, 'fit')} the deviation of {name} exceeds its size, or is not known."
        if count := int(maps.depends_on_start.sum()):
            yield f"In {counted(count, 'fit')} the starts ended in different minima. The maps show the lowest."

    def findings(self) -> Iterator[str]:
        maps = self._maps
        if reading := maps.dataset.attrs.get("rows_read"):
            yield str(reading)
        best = f", each from the best of {maps.starts:,} starts" if maps.starts > 1 else ""
        yield f"{int(maps.good.sum()):,} of {counted(int(maps.is_case.sum()), 'fit')} ended well{best}."
        for setting in self._settings:
            for number, name in enumerate(maps.parameters[:MOST_PARAMETERS]):
                low, median, high = _percentiles(maps.y[setting, :, number])
                if np.isfinite(median):
                    subject = self._titled(name, setting)
                    yield f"{subject}: the median is {median:.4g}, and 90% of the rows are {low:.4g} to {high:.4g}."

    def _caption(self, text: str = "") -> str:
        maps, ends = self._maps, " and ".join(f"{end}%" for end in SCALE_ENDS)
        parts = [text, f"The scales span the rows between {ends}. Grey is no value.", self._canvas.scope]
        if self._canvas.is_line:
            parts[1] = "Grey ticks are rows without a value, and triangles are values beyond the scale."
        if len(self._settings) < len(maps.status):
            parts.append(f"{len(self._settings)} of {len(maps.status):,} settings are shown.")
        return " ".join(filter(None, parts))

    def _layers(self, title: str, values: np.ndarray, deviations: np.ndarray | None = None) -> list[Layer]:
        """One for each setting, on one scale."""
        limits = limits_of(values[self._settings])
        return [
            Layer(self._titled(title, n), values[n], limits, None if deviations is None else deviations[n])
            for n in self._settings
        ]

    def _pictures(self) -> Iterator[Picture]:
        maps, canvas = self._maps, self._canvas
        for number, name in enumerate(maps.parameters[:MOST_PARAMETERS] if maps.good.any() else ()):
            deviations = None if maps.y_std is None else maps.y_std[..., number]
            layers = self._layers(name, maps.y[..., number], deviations)
            if deviations is not None:
                pairs = zip(layers, self._layers(f"deviation of {name}", deviations), strict=True)
                layers = [layer for pair in pairs for layer in pair]
            yield Picture(f"map-y{number + 1}", f"Map of {name}", self._caption(), canvas.figure(layers, 2))
        if maps.good.any():
            if "x_final" in maps.dataset:
                yield self._x_picture()
            # The scales are separate, as likelihoods and weights change the criterion's units.
            values = maps.values("criterion_value")[..., 0]
            layers = [Layer(self._titled("criterion", n), values[n], limits_of(values[n])) for n in self._settings]
            caption = self._caption("Where it stands out from rows of like strength, the model fits badly.")
            yield Picture("map-criterion", "Map of the criterion", caption, canvas.figure(layers, 2))
        if not canvas.is_line:
            yield self._outcome_picture()

    def _x_picture(self) -> Picture:
        x = self._maps.values("x_final")
        entries = spread(list(range(x.shape[-1])), max(MOST_PARAMETERS // len(self._settings), 2))
        layers = [layer for entry in entries for layer in self._layers(self._maps.x_label(entry), x[..., entry])]
        some = f"{len(entries)} of its {x.shape[-1]:,} values are shown." if len(entries) < x.shape[-1] else ""
        columns = 2 if len(layers) in (2, 4, 8) else 3
        return Picture("map-x", "Maps of x", self._caption(some), self._canvas.figure(layers, columns))

    def _outcome_picture(self) -> Picture:
        codes = np.select([self._outcomes == word for word in _OUTCOMES], range(len(_OUTCOMES)), np.nan)
        colours, limits = ListedColormap(list(_OUTCOMES.values())), (-0.5, len(_OUTCOMES) - 0.5)
        layers = [Layer(self._titled("outcome", n), codes[n], limits, classes=colours) for n in self._settings]
        figure, counts = self._canvas.figure(layers, 2), Counter(self._outcomes[self._settings].ravel().tolist())
        keys = [
            Line2D([], [], linestyle="", marker="s", color=colour, label=f"{word} ({counts[word]:,})")
            for word, colour in _OUTCOMES.items()
            if counts[word]
        ]
        add_legend(figure, *keys)
        caption = f"Only rows that are good, on a bound or with a warning have numbers. {self._canvas.scope}"
        return Picture("map-outcome", "How the fits ended", caption, figure)

    def _statistics(self) -> Iterator[Picture | Table]:
        maps = self._maps
        if not (maps.good.any() and maps.parameters):
            return
        names = maps.parameters[:MOST_PARAMETERS]
        columns = min(len(names), 3)
        figure, table = grid(-(-len(names) // columns), columns, LOW_ROW_HEIGHT)
        for unused in table.flat[len(names) :]:
            unused.remove()
        for number, (axes, name) in enumerate(zip(table.flat, names, strict=False)):
            low, high = limits_of(maps.y[self._settings, :, number])
            edges = np.linspace(low, high, min(math.isqrt(int(maps.good.sum(axis=1).max())) + 1, _MOST_BINS) + 1)
            for setting, colour in zip(self._settings, ("halving", "fixed", "tight", "adaptive"), strict=False):
                label = shortened(self._label(setting), _LABEL_WIDTH) if len(maps.status) > 1 else None
                values = maps.y[setting, :, number]
                axes.stairs(
                    np.histogram(values[~np.isnan(values)], edges)[0], edges, color=COLOURS[colour], label=label
                )
            axes.set(xlabel=wrapped(name), ylabel="rows")
        add_legend(figure)
        caption = f"The rows between {SCALE_ENDS[0]}% and {SCALE_ENDS[1]}%."
        yield Picture("map-histograms", "y over the rows", caption, figure)
        rows = [
            {
                **self._key_cells(setting),
                "parameter": name,
                "rows": int(np.isfinite(maps.y[setting, :, number]).sum()),
                **dict(zip(_PERCENTILES, _percentiles(maps.y[setting, :, number]), strict=True)),
                **({} if maps.y_std is None else {"median deviation": _percentiles(maps.y_std[setting, :, number])[1]}),
            }
            for setting in range(len(maps.status))
            for number, name in enumerate(maps.parameters)
        ]
        digits = dict.fromkeys(_PERCENTILES, 4)
        yield Table("map-statistics", "Percentiles of y", "Over the rows with a value.", _columns(rows), digits)

    def _key_cells(self, setting: int) -> dict[str, Any]:
        return {key: shown(value) if np.ndim(value) else value for key, value in self._maps.setting(setting).items()}

    def _problems(self) -> Iterator[Table]:
        maps = self._maps
        rows = [
            {
                **self._key_cells(setting),
                "outcome": word,
                "rows": len(points),
                "the first": maps.place(points[0]),
                "its message": maps.message(setting, points[0]),
            }
            for setting, outcomes in enumerate(self._outcomes)
            for word in _TROUBLES
            if len(points := np.flatnonzero(outcomes == word))
        ]
        if rows:
            yield Table("map-problems", "Rows that need a look", "The dataset has each row's message.", _columns(rows))


def _percentiles(values: np.ndarray) -> np.ndarray:
    finite = values[np.isfinite(values)]
    return np.percentile(finite, list(_PERCENTILES.values())) if len(finite) else np.full(len(_PERCENTILES), np.nan)


def _columns(rows: list[dict[str, Any]]) -> dict[str, list[Any]]:
    return {name: [row[name] for row in rows] for name in rows[0]}
