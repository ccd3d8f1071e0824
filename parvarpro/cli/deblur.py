"""`parvarpro deblur`"""

import argparse
import json
import time
import uuid
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro import __version__
from parvarpro.errors import InputError
from parvarpro.files import check_writable_format, split_source, write_array
from parvarpro.files.atomic import replacing, writing
from parvarpro.files.checksums import checksum
from parvarpro.files.formats import parts_of
from parvarpro.files.metadata import Metadata
from parvarpro.files.ownership import list_as_result, refuse_foreign, refuse_inputs
from parvarpro.files.writing import FITS_EXTENSIONS
from parvarpro.imaging.deblur.dataset import Physical, write_result
from parvarpro.imaging.deblur.pipeline import Deblurring
from parvarpro.imaging.deblur.pixels.masks import read_mask
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.deblur.source import DataFile
from parvarpro.imaging.deblur.widths import Width, physical_widths
from parvarpro.imaging.geometry import channel_count, data_grid
from parvarpro.imaging.settings import is_file
from parvarpro.inference.result import Iterate, Result
from parvarpro.inner.backends import resolve_backend
from parvarpro.linalg.layout import flattened
from parvarpro.parallel import launch
from parvarpro.parallel.group import Group
from parvarpro.parallel.shared_file import spooled
from parvarpro.problem.parameters import format_vector
from parvarpro.study.run.progress import Progress
from parvarpro.study.store.manifest import FORMAT_VERSION
from parvarpro.study.store.provenance import describe_run
from parvarpro.user_code.functions import as_function

_KEPT_FORMATS = (".png", ".tif", ".tiff", ".npy", ".csv", ".txt")
_PROGRESS_SECONDS = 2


def main(options: argparse.Namespace) -> int:
    """Returns 1 where the blur cannot be identified."""
    comm, reason = launch.world()
    launch.require_matching_launcher(comm, reason)
    group, path = Group(comm), split_source(options.file)[0]
    given = {name: value for name in DeblurSettings.model_fields if (value := getattr(options, name)) is not None}
    settings = DeblurSettings.checked(given, "deblur")
    outputs = [options.output] if options.output else _default_outputs(path)
    with group.agreeing():
        backend = resolve_backend(settings.backend, group.size)
        file = DataFile(options.file, options.weights)
        inputs = _input_files(options, settings)
        _check_outputs(inputs, outputs, options.picture, file.stored.shape)
        settings, grid = file.with_declared(settings), data_grid(group, file.shape)
        mask = None if options.mask is None else partial(read_mask, options.mask, file.stored.shape)
        rows, weights = file.rows(grid.start, grid.stop, mask)
    progress, told_at = Progress(group.rank == 0, options.quiet), [0.0]
    progress.say(_task(file, settings, is_gamma_given=options.gamma is not None))

    def show(stage: str, iterate: Iterate) -> None:
        if iterate.iteration == 0 or time.monotonic() - told_at[0] > _PROGRESS_SECONDS:
            told_at[0] = time.monotonic()
            progress.say(
                f"  {stage}, step {iterate.iteration}: y = {format_vector(iterate.y)}, lam = {iterate.lam:.4g}"
            )

    with group.agreeing():
        channels = channel_count(file.shape)
        data, weights = flattened(rows, channels), None if weights is None else flattened(weights, channels)
        deblurring = Deblurring(data, file.shape, settings, group, show, file.metadata.white, weights)
        result = deblurring.run()
    file.finish(result, group, with_reading=False)
    widths = physical_widths(deblurring.family, result.y, file.metadata)
    findings = _findings(result, widths, is_chosen=settings.psf == "auto")
    if options.mask or options.weights or file.spacing is not None:
        with group.agreeing():
            saved = data_grid(group, file.stored.shape)
            rows = file.stored.rows(saved.start, saved.stop)[0]
    whole = [output for output in outputs if output.suffix.lower() != ".nc"]
    for output in set(outputs) - set(whole):
        attributes = _attributes(path, inputs, options, settings, backend, group) | {"columns": file.reading}
        write_result(output, result, rows, file.stored.shape, attributes, group, Physical(file.metadata, widths))
    if whole or options.picture:
        folder = (whole or [options.picture])[0].parent
        with spooled(group, [rows, result.x], file.stored.shape, folder) as arrays:
            if group.rank == 0:
                # A line of a FITS history holds 72 characters.
                history = f"parvarpro {__version__} deblur: {result.status}\n{findings}".replace("; ", "\n    ")
                for output in whole:
                    like = file.stored.values.dtype
                    if note := write_array(output, arrays[1], like=like, metadata=file.metadata, history=history):
                        progress.say(note)
                if options.picture:
                    _draw(options.picture, arrays[0], arrays[1], result, file.metadata)
    for output in filter(None, [*outputs, options.picture]) if group.rank == 0 else ():
        list_as_result(output)
    group.release()
    progress.say(f"{findings}\nWrote {' and '.join(map(str, filter(None, [*outputs, options.picture])))}")
    for notice in result.warnings:
        progress.warn(f"{'Warning' if notice.is_doubt else 'Note'}: {notice}")
    return int(result.status in ("failed", "degenerate"))


def _default_outputs(source: Path) -> list[Path]:
    """In the data's own format where that holds the result, and otherwise as a dataset. FITS gets both."""
    suffix = source.suffix.lower().replace(".jpeg", ".png").replace(".jpg", ".png")
    suffixes = [suffix] if suffix in _KEPT_FORMATS else [suffix] * (suffix in FITS_EXTENSIONS) + [".nc"]
    return [Path(f"{source.stem}-deblurred{each}") for each in suffixes]


def _task(file: DataFile, settings: DeblurSettings, *, is_gamma_given: bool) -> str:
    """What is about to be done, and how the file was read."""
    is_known = is_file(settings.psf) or isinstance(settings.fixed, tuple)
    task = f"removing the blur of {settings.psf}" if is_known else f"searching for the {settings.psf} blur"
    if isinstance(settings.fixed, dict):
        task = f"the {settings.psf} blur, with {' and '.join(settings.fixed)} held"
    task = "comparing the kinds of blur" if settings.psf == "auto" else task
    lines = [f"{file.stored.path}: {' × '.join(map(str, file.stored.shape))}; {task}", file.reading]
    if settings.gamma not in (None, 1) and not is_gamma_given:
        lines.append(f"undoing the file's display curve, gamma = {settings.gamma}; --gamma 1 leaves it")
    return "\n  ".join(filter(None, lines))


def _input_files(options: argparse.Namespace, settings: DeblurSettings) -> dict[str, list[Path]]:
    """All the files behind each name that the command was given."""
    names = [options.file, options.mask, options.weights, settings.psf if is_file(settings.psf) else None]
    paths = {name: split_source(name)[0] for name in filter(None, names)}
    files = {
        str(path) if name == options.file else name: [path, *sorted(parts_of(path))] for name, path in paths.items()
    }
    return files | ({settings.psf: list(psf.sources)} if (psf := as_function("psf", settings.psf)) else {})


def _attributes(
    source: Path,
    inputs: dict[str, list[Path]],
    options: argparse.Namespace,
    settings: DeblurSettings,
    backend: str,
    group: Group,
) -> dict[str, Any]:
    """What the result was computed from, and by."""
    checksums = {} if group.rank else {name: checksum(*files) for name, files in inputs.items()}
    others = {"mask": options.mask, "weights": options.weights}
    run = describe_run(uuid.uuid4().hex, backend, group.size, group.size)
    return {
        "format_version": FORMAT_VERSION,
        "name": source.name,
        "settings": json.dumps({**dict(settings), "data": str(source), **others}),
        "input_checksums": json.dumps(checksums),
        "library_versions": json.dumps(run["versions"]),
        "runs": json.dumps([run]),
        **{name: run[name] for name in ("backend", "ranks", "ranks_per_case", "slurm_job_id")},
    }


def _check_outputs(
    inputs: dict[str, list[Path]], outputs: list[Path], picture: Path | None, shape: tuple[int, ...]
) -> None:
    for output in outputs:
        if output.suffix.lower() != ".nc":
            check_writable_format(output, shape)
    if picture is not None and picture.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--picture {picture} must end in .png, .pdf or .svg.")
    targets = [target for target in (*outputs, picture) if target is not None]
    if len({target.resolve() for target in targets}) < len(targets):
        raise InputError("The result and the picture must be different files. Choose another -o.")
    refuse_inputs(targets, [path for files in inputs.values() for path in files])
    for target in targets:
        refuse_foreign(target)
        with writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)


def _draw(picture: Path, before: np.ndarray, after: np.ndarray, result: Result, metadata: Metadata) -> None:
    from parvarpro.imaging.deblur.picture import draw_before_and_after

    with writing(picture), replacing(picture, picture.parent) as temporary:
        draw_before_and_after(temporary, picture.suffix[1:].lower(), before, after, result, metadata)


def _findings(result: Result, widths: dict[str, Width], *, is_chosen: bool) -> str:
    lines = [f"psf = {result.psf}"] if is_chosen and result.success else []
    for name, value, (low, high) in zip(result.parameter_names, result.y, result.y_interval, strict=True):
        lines.append(f"{name} = {value:.4g}")
        if has_interval := result.success and low < high:
            lines.append(f"  90% interval: {low:.3g} to {high:.3g}")
        if name in widths and result.status not in ("failed", "degenerate"):
            lines.append(f"  in the file's units: {widths[name].text}")
            if has_interval and (step := widths[name].value / value) > 0:
                lines[-1] += f"; 90% interval: {low * step:.3g} to {high * step:.3g} {widths[name].unit}".rstrip()
    return "\n".join([*lines, f"lam = {result.lam:.4g}", f"noise level = {result.noise_estimate:.3g}"])
