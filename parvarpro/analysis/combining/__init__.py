"""Joins studies by the values of their settings."""

import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from parvarpro.analysis.combining import refusals
from parvarpro.analysis.combining.results import joined_results
from parvarpro.analysis.combining.sweep import JointSweep
from parvarpro.analysis.combining.values import Study
from parvarpro.analysis.loading import opened
from parvarpro.errors import InputError
from parvarpro.migrations import FORMAT_VERSION

#: The attributes that say how a study was run. Their distinct values are listed.
_PROVENANCE = ("backend", "ranks", "ranks_per_case", "slurm_job_id", "library_versions")


def combine(datasets: Iterable[xr.Dataset | str | os.PathLike], *, check_inputs: bool = True) -> xr.Dataset:
    """Join studies into one dataset, by the values of their settings.

    Every key that is swept in a study, or differs between them, becomes a dimension with the values of all. Vectors are
    matched by their entries, and numbers to 12 digits. Keys that are zipped or sampled together stay on one dimension.
    A combination that no study ran is `pending`. Of a case that several hold, the first with a result is kept.

    Parameters
    ----------
    datasets : list of xarray.Dataset or paths
        The studies' results, any selections of them that keep whole histories, or their .nc files.
    check_inputs : bool, default True
        Whether files and functions of the same name must have had the same contents.

    Returns
    -------
    xarray.Dataset
        In the layout of a study's, and in memory. It can be analysed, reported on and saved, but not resumed.

    Raises
    ------
    InputError
        If the studies cannot be compared: their problems are of different kinds, an input has changed, a key's value
        is unknown in one of them, or their solutions have different axes.

    Examples
    --------
    >>> combine(["coarse.nc", "fine.nc"]).y_final.sel(arg_side=80)
    """
    if isinstance(datasets, xr.Dataset | str | os.PathLike) or not (given := list(datasets)):
        raise InputError("combine takes a list of datasets or of their files, as in combine([first, second]).")
    studies = [Study(_loaded(each), number) for number, each in enumerate(given, start=1)]
    refusals.require_one_kind(studies)
    if check_inputs:
        refusals.require_same_inputs(studies)
    _unify_input_names(studies)
    refusals.require_known_values(studies)
    parameters = list(dict.fromkeys(name for study in studies for name in study.cases.parameters))
    sweep = JointSweep(studies, parameters)
    return joined_results(studies, sweep, parameters).assign_attrs(_attributes(studies, sweep))


def _loaded(source: xr.Dataset | str | os.PathLike) -> xr.Dataset:
    if not isinstance(source, str | os.PathLike):
        return source
    with opened(Path(source)) as dataset:
        return dataset.load()


def _unify_input_names(studies: Sequence[Study]) -> None:
    """A file that was moved between the studies is still one value. Copies within one study were meant to be two."""
    names: dict[str, str] = {}
    for study in studies:
        if len(set(study.checksums.values())) < len(study.checksums):
            return
        names = {checksum: name for name, checksum in study.checksums.items()} | names
    for study in studies:
        study.rename_inputs(names)


def _attributes(studies: Sequence[Study], sweep: JointSweep) -> dict[str, Any]:
    """Those of a study's dataset, but for the ones that only resuming needs."""

    def joined(name: str, separator: str) -> str:
        texts = (str(study.cases.dataset.attrs.get(name, "")) for study in studies)
        return separator.join(dict.fromkeys(filter(None, texts)))

    settings = {key: value for study in reversed(studies) for key, value in study.cases.settings.items()}
    # A key of which the same value was selected in every study is fixed now.
    settings |= {key: values[0] for key, values in studies[0].values.items() if key not in studies[0].cases.settings}
    recorded = dict.fromkeys(name for study in studies for name in study.cases.recorded)
    return {
        "format_version": FORMAT_VERSION,
        "name": joined("name", " + "),
        "study": joined("study", "\n# Combined with:\n\n"),
        "study_overrides": json.dumps([each for study in studies for each in study.attribute("study_overrides", [])]),
        "settings": json.dumps({key: value for key, value in settings.items() if key not in sweep.keys}),
        "stated_keys": json.dumps(sorted(set().union(*(study.stated for study in studies)))),
        "input_checksums": json.dumps({name: each for study in studies for name, each in study.checksums.items()}),
        "runs": json.dumps([run for study in studies for run in study.attribute("runs", [])]),
        **{name: joined(name, "; ") for name in _PROVENANCE},
        **({"recorded": " ".join(recorded)} if recorded else {}),
    }
