"""Puts the findings, figures and tables on one page, and writes the files."""

import base64
import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
import xarray as xr

from parvarpro.analysis.maps import Maps, holds_maps
from parvarpro.analysis.report import (
    costs,
    coverage,
    curves,
    findings,
    fits,
    growth,
    parameters,
    solutions,
    sweeps,
    tables,
)
from parvarpro.analysis.report.drawing import STYLE, Picture
from parvarpro.analysis.report.formats import Table
from parvarpro.analysis.report.maps import MapReport
from parvarpro.analysis.report.rendering import Renderer, rendering
from parvarpro.analysis.report.survey import Survey
from parvarpro.errors import InputError

Part = Callable[[Survey], Iterator[Picture | Table]]
SECTIONS: dict[str, list[Part]] = {
    "Convergence": [curves.convergence, curves.gap, tables.rates, sweeps.rate_map, sweeps.effects],
    "Tolerances": [curves.tolerances, tables.tolerances],
    "Theory": [tables.theorem, curves.bounds, tables.bounds],
    "Cost": [
        costs.error_by_cost,
        costs.work,
        costs.work_table,
        costs.cheapest,
        tables.times,
        growth.figure,
        growth.table,
    ],
    "Iterates": [curves.iterates, curves.progress, curves.recorded, tables.iterations, sweeps.basins],
    "Solutions": [
        fits.figure,
        solutions.data,
        solutions.before_and_after,
        solutions.reconstructions,
        parameters.figure,
        tables.results,
        coverage.table,
        parameters.table,
    ],
}
#: The items of each section, which are made as they are read; and the sweep, the cautions and the findings.
_Contents = tuple[Mapping[str, Iterable[Picture | Table]], Mapping[str, Iterable[Any]]]
#: With a known A, such as a measured PSF, only x is solved for.
SECTIONS_WITHOUT_Y: dict[str, list[Part]] = {
    "Solutions": [*SECTIONS["Solutions"], sweeps.effects],
    "Theory": [tables.bounds],
    "Cost": [tables.times, growth.figure, growth.table],
}
MOST_ROWS = 30
#: The page shows a figure smaller than it is drawn, so that it stays sharp on dense screens.
_PAGE_PIXELS_AN_INCH = 100
_FILE_LIST = re.compile(r'<meta name="parvarpro-files" content="([^"]*)">')
_OWN_FILE = re.compile(r"[a-z0-9-]+\.(png|pdf|csv|tex)")


def write_page(dataset: xr.Dataset, folder: Path, default_name: str, **choices: str | None) -> Path:
    """Renders everything in memory first, so that a failure leaves an earlier report as it was."""
    parts, words = (_of_maps if holds_maps(dataset) else _of_cases)(dataset, choices)
    files: dict[str, bytes] = {}
    # A user's own matplotlibrc may ask for LaTeX or for fonts that break the layout.
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings(), rendering() as renderer:
        warnings.filterwarnings("ignore", "Glyph .* missing")
        sections = {title: [_rendered(item, files, renderer) for item in items] for title, items in parts.items()}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("parvarpro.analysis"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html").render(
        name=str(dataset.attrs.get("name") or default_name),
        **{name: list(entries) for name, entries in words.items()},
        sections={title: items for title, items in sections.items() if items},
        study=dataset.attrs.get("study", ""),
        provenance=_provenance(dataset),
        files=list(files),
    )
    return _save(folder, {**files, "index.html": page.encode(errors="replace")})


def _of_cases(dataset: xr.Dataset, choices: Mapping[str, str | None]) -> _Contents:
    survey = Survey(dataset, **choices)
    parts: dict[str, list[Part]] = {**_sections(survey), "Problems": [tables.unfinished]}
    sweep = [(", ".join(keys), survey.size(dim)) for dim, keys in survey.keys.items()]
    items = {title: (item for part in makers for item in part(survey)) for title, makers in parts.items()}
    return items, {"sweep": sweep, "cautions": findings.cautions(survey), "findings": findings.findings(survey)}


def _of_maps(dataset: xr.Dataset, choices: Mapping[str, str | None]) -> _Contents:
    if given := [name for name, value in choices.items() if value is not None]:
        raise InputError(f"The maps of a study over rows keep no histories, so {given[0]} has no use. Remove it.")
    report = MapReport(Maps(dataset))
    return report.sections(), {"sweep": report.sweep, "cautions": report.cautions(), "findings": report.findings()}


def _sections(survey: Survey) -> dict[str, list[Part]]:
    """The sections that the dataset can fill, in order."""
    if not survey.panels:
        return {}
    if not survey.has_y.any():
        return SECTIONS_WITHOUT_Y
    if survey.cases.count == 1:
        # Whoever ran one case came for its solution.
        return {"Solutions": SECTIONS["Solutions"], **SECTIONS}
    return SECTIONS


def _rendered(item: Picture | Table, files: dict[str, bytes], renderer: Renderer) -> dict[str, Any]:
    """What the template needs. The item's own files are added to `files`."""
    common = {"name": item.name, "title": item.title, "caption": item.caption.strip()}
    if isinstance(item, Table):
        files[f"{item.name}.csv"] = item.csv().encode(errors="replace")
        files[f"{item.name}.tex"] = item.latex().encode(errors="replace")
        rows = item.rows(MOST_ROWS)
        return {**common, "head": list(item.columns), "rows": rows, "is_text": item.is_text(), "total": len(item)}
    files |= {f"{item.name}.{suffix}": content for suffix, content in renderer.files(item.figure).items()}
    image = base64.b64encode(files[f"{item.name}.png"]).decode()
    return {**common, "image": image, "width": round(_PAGE_PIXELS_AN_INCH * item.figure.get_figwidth())}


def _provenance(dataset: xr.Dataset) -> dict[str, str]:
    """How the study was run, as labelled lines of text."""
    labels = {
        "study_overrides": "Changed by --set",
        "backend": "Backend",
        "ranks": "Ranks",
        "ranks_per_case": "Ranks per case",
        "slurm_job_id": "SLURM job",
        "library_versions": "Versions",
    }
    texts = {label: _plain(str(dataset.attrs.get(name, ""))) for name, label in labels.items()}
    return {label: text for label, text in texts.items() if text}


def _plain(text: str) -> str:
    """An attribute without its JSON punctuation."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return text
    if isinstance(value, dict):
        return ", ".join(f"{key} {entry}" for key, entry in value.items())
    return "; ".join(map(str, value)) if isinstance(value, list) else text


def _save(folder: Path, files: dict[str, bytes]) -> Path:
    """Replaces the files of any earlier report, and returns the page's path."""
    page = folder / "index.html"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # An earlier report's figure that this one does not replace would pass for part of it.
        earlier = _FILE_LIST.search(page.read_text(encoding="utf-8", errors="replace")) if page.is_file() else None
        own = [*filter(_OWN_FILE.fullmatch, earlier[1].split()), page.name] if earlier else []
        if foreign := [name for name in files if name not in own and os.path.lexists(folder / name)]:
            raise InputError(
                f"The report would replace {folder / foreign[-1]}, which is no part of an earlier report. "
                "Choose another folder."
            )
        for name in own:
            (folder / name).unlink(missing_ok=True)
        # The page first, so that whatever is written belongs to a report.
        for name, content in reversed(files.items()):
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError(
            f"The report cannot be written to {folder}: {error.strerror}. Choose another folder."
        ) from None
    return page
