"""Arranges any sweep for the report, and computes once what its parts share.

Seeds and sampled points make up an *ensemble*; every other combination of swept values is a *setting*. Curves show
the settings along the schedule's dimension as lines and those along y⁰'s as panels, with any others held fixed. Where
methods are compared they are the lines, and the schedules are the panels unless there are several starts.
"""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from parvarpro.analysis import rates, theory, tolerances
from parvarpro.analysis.basins import basin_columns, final_criterion
from parvarpro.analysis.cases import BUILT_IN_SCHEDULES, PAPERS_EPS_FACTOR, PAPERS_METHOD, START_KEYS, Cases, Columns
from parvarpro.analysis.growth import Growth, find_size, measure_growth
from parvarpro.analysis.quantities import cumulative_cost
from parvarpro.analysis.references import measure
from parvarpro.analysis.report.wording import KEY_DIGITS, listed, shortened_apart, shown
from parvarpro.analysis.statistics import quantiles

MOST_PARAMETERS = 6
#: With more parameters, tables have a row for each in place of a column, and figures show them by kind.
_FEW_PARAMETERS = 10
MOST_PANELS = 3
MOST_LINES = 8
#: The quantiles of a band's lower edge, its line and its upper edge.
BAND = [0.1, 0.5, 0.9]
#: The characters of a line's name in a figure.
_LEGEND_WIDTH = 40


@dataclass
class Line:
    """One setting, as a curve."""

    setting: int
    label: str
    schedule: str
    #: The label as figures show it.
    short_label: str
    #: The schedule's place among the dataset's user-defined ones; None for a built-in one.
    user_number: int | None
    #: None unless the lines compare methods.
    method: str | None


@dataclass
class Panel:
    """The curves from one start, or under one schedule."""

    title: str
    lines: list[Line]


class Survey:
    """A dataset's cases by setting, with their distances, fits and verdicts. It takes `write_report`'s keywords."""

    def __init__(
        self, dataset: xr.Dataset, *, error: str | None = None, cost: str | None = None, size: str | None = None
    ) -> None:
        self.cases = cases = Cases(dataset, may_cut=True)
        self.found, self.y_true = measure(cases), cases.y_true
        #: `errors` is `found` with the chosen error in the place of ‖y − y*‖, which only the theory keeps to.
        self.error, self.errors = error, self.found.with_error(cases, error)
        self.error_label = error or "error ‖y − y*‖"
        self.cost = _chosen_cost(cases, cost)
        self.tightened = tolerances.tightened(cases)
        self.pooled = [d for d in cases.dims if re.fullmatch(r"sample\d*", d) or set(cases.keys_on(d)) == {"seed"}]
        #: `members` has a row of case numbers for each setting.
        self.dims, self.members = cases.ensembles(self.pooled)
        self.shape = tuple(cases.dataset.sizes[dim] for dim in self.dims)
        self.keys = {dim: cases.keys_on(dim) for dim in cases.dims}
        self.good = cases.good[self.members]
        #: Settings in which no run converged are shown, and marked, by their unconverged runs.
        self.unconverged = ~self.good.any(axis=1) & cases.sound[self.members].any(axis=1)
        self.included = np.where(self.unconverged[:, None], cases.sound[self.members], self.good)
        self.has_runs = self.included.any(axis=1)
        #: The first member of each setting that counts.
        self.example = self.members[np.arange(len(self.members)), self.included.argmax(axis=1)]
        self.schedule = cases.schedule[self.example]
        self.schedules = [str(name) for name in dict.fromkeys(self.schedule[self.has_runs])]
        #: The paper's theorem is about `halving`, so without such a run the report does not mention it.
        self.tests_theorem = bool((cases.sound & cases.has_y & cases.is_varpro & (cases.schedule == "halving")).any())
        self.user_schedules = [
            name for name in dict.fromkeys(cases.schedule.tolist()) if name not in BUILT_IN_SCHEDULES
        ]
        #: The settings with an error in y to speak of.
        self.has_y = (self.included & cases.has_y[self.members]).any(axis=1)
        self.has_error = (self.included & self.errors.has_error[self.members]).any(axis=1)
        self.fits, self.gap_fits = rates.fit_medians(cases, self.errors, self.members, self.included)
        self.case_fits = rates.fit_cases(cases, self.errors)[0]
        self.reference = rates.least_reliable_reference(self.errors, self.members, self.included)
        self.theorem = _values(theory.theorem_columns(cases, self.found))
        self.bounds = _values(theory.bound_columns(cases)) if theory.has_diagnostics(cases) else {}
        self.basins = _values(basin_columns(cases))
        #: How the basin with the number 0 stands out.
        self.first_basin = "most common" if np.isnan(final_criterion(cases)[cases.good]).all() else "best"
        self.compares_methods = self.varies("method") and self.dim_of("method") is not None
        self.line_dim = self.dim_of("method" if self.compares_methods else "schedule")
        self.start_dim = self.dim_of(*START_KEYS) if self.dim_of(*START_KEYS) != self.line_dim else None
        self.panel_dim = self.start_dim
        if self.size(self.start_dim) == 1 and self.dim_of("schedule") not in (None, self.line_dim):
            self.panel_dim = self.dim_of("schedule")
        self.swept_size = find_size(cases, size)
        self.has_many_parameters = len(cases.parameters) > _FEW_PARAMETERS

    @cached_property
    def growth(self) -> Growth | None:
        if (size := self.swept_size) is None:
            return None
        return measure_growth(self.cases, size, [dim for dim in self.pooled if dim != size.dim], self.cost)

    def dim_of(self, *keys: str) -> str | None:
        return next((dim for dim in self.dims if set(keys) & set(self.keys[dim])), None)

    def sweeps(self, *keys: str) -> bool:
        return any(key in swept for key in keys for swept in self.keys.values())

    def varies(self, key: str) -> bool:
        """Whether the key takes more than one value."""
        return any(len(set(map(repr, swept[key].tolist()))) > 1 for swept in self.keys.values() if key in swept)

    def by_seed(self, rows: np.ndarray) -> np.ndarray:
        """The median for each seed of rows of members. Sampled points that share their noise are no replicates."""
        shared = [1 + axis for axis, dim in enumerate(self.pooled) if "seed" not in self.keys[dim]]
        table = np.moveaxis(rows.reshape(len(rows), *map(self.size, self.pooled)), shared, range(-len(shared), 0))
        points = math.prod(table.shape[table.ndim - len(shared) :])
        return quantiles(table.reshape(len(rows), -1, points), [0.5])[0]

    def by_setting(self, values: np.ndarray) -> np.ndarray:
        """A row for each setting, with NaN for the members that do not count."""
        return np.where(self.included, values[self.members], np.nan)

    def median(self, values: np.ndarray) -> np.ndarray:
        return quantiles(self.by_setting(values), [0.5])[0]

    def curves(self, values: np.ndarray, setting: int) -> np.ndarray:
        """The 10th, 50th and 90th percentiles by iteration."""
        rows = slice(setting, setting + 1)
        return rates.ensemble_curves(self.cases, values, self.members[rows], self.included[rows], BAND)[:, 0]

    def label(self, dim: str, position: int) -> str:
        return ", ".join(f"{key} = {shown(values[position])}" for key, values in self.keys[dim].items())

    def key_columns(self, numbers: np.ndarray, dims: list[str] | None = None) -> dict[str, list[Any]]:
        """The swept values of some cases, as the first columns of a table."""
        return {
            key: [
                shown(value, KEY_DIGITS) if np.ndim(value) else value
                for value in values[self.cases.position(dim)[numbers]]
            ]
            for dim in (self.dims if dims is None else dims)
            for key, values in self.keys[dim].items()
        }

    @cached_property
    def held(self) -> dict[str, int]:
        """Where the curves hold the other dimensions: the most complete setting that is nearest to the middle."""
        free = tuple(self.dims.index(dim) for dim in (self.line_dim, self.panel_dim) if dim)
        others = [dim for dim in self.dims if dim not in (self.line_dim, self.panel_dim)]
        # Settings without parameters would leave the curves of y empty.
        counted = self.included & self.has_y[:, None] if self.has_y.any() else self.included
        runs = np.asarray(counted.sum(axis=1).reshape(self.shape).sum(axis=free))
        best = np.argwhere(runs == runs.max())
        middle = best[np.abs(best - (np.array(runs.shape) - 1) / 2).sum(axis=1).argmin()]
        return dict(zip(others, map(int, middle), strict=True))

    def setting_at(self, positions: dict[str | None, int]) -> int:
        """The setting at these positions, and at the held or first ones elsewhere."""
        place = [positions.get(dim, self.held.get(dim, 0)) for dim in self.dims]
        return int(np.ravel_multi_index(place, self.shape)) if place else 0

    def size(self, dim: str | None) -> int:
        return self.cases.dataset.sizes[dim] if dim else 1

    def lines_at(self, positions: dict[str | None, int], empty_too: bool = False) -> list[Line]:
        """A line for each schedule or method, with the other dimensions at these positions."""
        places = spread(list(range(self.size(self.line_dim))), MOST_LINES)
        settings = [self.setting_at({**positions, self.line_dim: place}) for place in places]
        schedules = [str(self.schedule[setting]) for setting in settings]
        labels = list(map(self._line_label, places, schedules))
        numbers = [self.user_schedules.index(name) if name in self.user_schedules else None for name in schedules]
        methods = [str(self.cases.method[self.example[each]]) if self.compares_methods else None for each in settings]
        lines = map(Line, settings, labels, schedules, shortened_apart(labels, _LEGEND_WIDTH), numbers, methods)
        return [line for line in lines if self.has_runs[line.setting] or empty_too]

    def _line_label(self, position: int, schedule: str) -> str:
        if not self.line_dim:
            return schedule
        label = self.label(self.line_dim, position).replace(
            "method = " if self.compares_methods else "schedule = ", "", 1
        )
        return f"auto ({schedule})" if label == "auto" != schedule else label

    @cached_property
    def panels(self) -> list[Panel]:
        dim = self.panel_dim
        every = [Panel(self.label(dim, p) if dim else "", self.lines_at({dim: p})) for p in range(self.size(dim))]
        return spread([panel for panel in every if panel.lines], MOST_PANELS)

    @cached_property
    def scope(self) -> str:
        """What the curves show, for captions."""
        parts, size = [], self.members.shape[1]
        if size > 1:
            pooled = " and ".join(key for dim in self.pooled for key in self.keys[dim])
            parts.append(f"Medians over {pooled} ({size:,} members); bands span the 10th to 90th percentile.")
        if held := self.held_text():
            parts.append(f"Shown at {held}.")
        if self.size(self.panel_dim) > len(self.panels):
            kind = "starts" if self.panel_dim == self.start_dim else "schedules"
            parts.append(f"The panels are {len(self.panels)} of {self.size(self.panel_dim)} {kind}.")
        if self.size(self.line_dim) > MOST_LINES:
            kind = "settings" if self.compares_methods else "schedules"
            parts.append(f"The lines are {MOST_LINES} of {self.size(self.line_dim)} {kind}.")
        factor = self.cases.settings.get("eps_factor") or PAPERS_EPS_FACTOR
        if factor != PAPERS_EPS_FACTOR and "halving" in self.schedules:
            parts.append(f"Under halving, ε is multiplied by eps_factor = {shown(factor)} each step.")
        lines = [line for panel in self.panels for line in panel.lines]
        if names := dict.fromkeys(line.schedule for line in lines if self.tightened_runs[line.setting]):
            parts.append(f"The solver tightened ε beyond the schedule under {listed(names)}.")
        if any(self.unconverged[line.setting] for line in lines):
            parts.append("Dotted lines are runs that did not converge.")
        return " ".join(parts)

    @cached_property
    def tightened_runs(self) -> np.ndarray:
        """For each setting, the number of runs in which some solve was tighter than its schedule asked for."""
        return (np.asarray(self.tightened.any(axis=1))[self.members] & self.included).sum(axis=1)

    def first_panel_text(self, varied: str) -> str:
        """Where a figure against one dimension holds the others."""
        panel = self.label(self.panel_dim, 0) if self.panel_dim and self.panel_dim != varied else ""
        return ", ".join(filter(None, (panel, self.held_text(varied))))

    def held_text(self, *but: str | None) -> str:
        return ", ".join(self.label(dim, p) for dim, p in self.held.items() if self.size(dim) > 1 and dim not in but)

    def case_text(self, number: int, *but: str | None) -> str:
        dims = [dim for dim in self.cases.dims if self.size(dim) > 1 and dim not in but]
        return ", ".join(self.label(dim, self.cases.position(dim)[number]) for dim in dims)

    def shared_examples(self, lines: list[Line]) -> list[int]:
        """A case for each line, all from one member of the ensemble, so that they have the same data."""
        settings = [line.setting for line in lines]
        return self.members[settings, self.included[settings].sum(axis=0).argmax()].tolist()

    @cached_property
    def shown_case(self) -> int:
        """The run that stands for all where a figure shows one: from the first start, and by the tightest solves."""
        lines = self.panels[0].lines
        ranks = [
            (
                self.unconverged[line.setting],
                line.method not in (None, PAPERS_METHOD),
                line.schedule not in ("exact", "tight"),
            )
            for line in lines
        ]
        return int(self.example[lines[ranks.index(min(ranks))].setting])

    def true_y(self, parameter: int) -> float:
        """That of one parameter, if all cases that know it agree."""
        values = np.unique(self.y_true[np.isfinite(self.y_true[:, parameter]), parameter])
        return float(values[0]) if len(values) == 1 else math.nan


def spread(items: list[Any], most: int) -> list[Any]:
    """At most `most` of the items, evenly spaced from the first to the last."""
    if len(items) <= most:
        return items
    return [items[position] for position in np.linspace(0, len(items) - 1, most).round().astype(int)]


def _chosen_cost(cases: Cases, cost: str | None) -> str | None:
    """The one asked for, once it is checked. By default the products, or seconds where only `exact` ran."""
    if cost is not None:
        cumulative_cost(cases, cost)
        return cost
    iterates = (cases.sound & (cases.schedule != "exact")).any()
    return next((name for name in ["operator_products"] * bool(iterates) + ["seconds"] if name in cases.dataset), None)


def _values(columns: Columns) -> dict[str, np.ndarray]:
    """The arrays without their long names."""
    return {name: column[1] for name, column in columns.items()}
