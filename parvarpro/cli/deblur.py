"""`parvarpro deblur`"""

import argparse
import json
import time
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import check_writable_format, open_array, split_source, write_array
from parvarpro.files.atomic import writing
from parvarpro.files.checksums import checksum
from parvarpro.files.functions import as_function
from parvarpro.files.metadata import Metadata, read_metadata
from parvarpro.imaging.deblur.dataset import write_result
from parvarpro.imaging.deblur.pipeline import Deblurring
from parvarpro.imaging.deblur.pixels.masks import read_mask
from parvarpro.imaging.deblur.settings import DeblurSettings
from parvarpro.imaging.geometry import channel_count, data_grid
from parvarpro.imaging.settings import is_file
from parvarpro.inner.backends import resolve_backend
from parvarpro.outer.result import Iterate, Result
from parvarpro.parallel import launch
from parvarpro.parallel.group import Group
from parvarpro.problem.local import flattened
from parvarpro.problem.parameters import format_vector
from parvarpro.study.run.progress import Progress
from parvarpro.study.store.manifest import FORMAT_VERSION
from parvarpro.study.store.provenance import describe_run

_KEPT_FORMATS = (".png", ".tif", ".tiff", ".npy", ".csv", ".txt")


def main(options: argparse.Namespace) -> int:
    """Returns 1 where the blur cannot be identified."""
    comm, reason = launch.world()
    launch.require_matching_launcher(comm, reason)
    group, path = Group(comm), split_source(options.file)[0]
    given = {name: value for name in DeblurSettings.model_fields if (value := getattr(options, name)) is not None}
    settings = DeblurSettings.checked(given, "deblur")
    suffix = path.suffix.lower().replace(".jpeg", ".png").replace(".jpg", ".png")
    output = options.output or Path(f"{path.stem}-deblurred{suffix if suffix in _KEPT_FORMATS else '.nc'}")
    with group.agreeing():
        backend = resolve_backend(settings.backend, group.size)
        source = open_array(options.file)
        _check_outputs(path, output, options.picture, source.shape)
        grid = data_grid(group, source.shape)
        rows = source.rows_with_gaps(grid.start, grid.stop)
        masked = options.mask is not None and read_mask(options.mask, source.shape, grid.start, grid.stop)
        declared = read_metadata(*split_source(options.file), source.shape, source.dtype)
        settings = _with_declared(settings, declared, source.dtype)
    progress, told_at = Progress(group.rank == 0, options.quiet), [0.0]
    is_known = is_file(settings.psf) or isinstance(settings.fixed, tuple)
    task = f"removing the blur of {settings.psf}" if is_known else f"searching for a {settings.psf} blur"
    progress.say(f"{path}: {' × '.join(map(str, source.shape))}; {task}")

    if settings.gamma not in (None, 1) and options.gamma is None:
        progress.say(f"  undoing the file's display curve, gamma = {settings.gamma}; --gamma 1 leaves it")

    def show(stage: str, iterate: Iterate) -> None:
        if iterate.iteration == 0 or time.monotonic() - told_at[0] > 2:
            told_at[0] = time.monotonic()
            progress.say(
                f"  {stage}, step {iterate.iteration}: y = {format_vector(iterate.y)}, lam = {iterate.lam:.4g}"
            )

    with group.agreeing():
        data = flattened(np.where(masked, np.nan, rows), channel_count(source.shape))
        result = Deblurring(data, source.shape, settings, group, show, declared.white).run()
    if output.suffix.lower() == ".nc":
        write_result(
            output, result, rows, source.shape, _attributes(path, options.mask, settings, backend, group), group
        )
    if output.suffix.lower() != ".nc" or options.picture:
        parts = [(rows, result.x)] if group.size == 1 else comm.gather((rows, result.x))
        with group.agreeing():
            if group.rank == 0:
                before, after = map(np.concatenate, zip(*parts, strict=True))
                _write_whole(output, options.picture, before, after, source.dtype, result, progress)
    group.release()
    progress.say(f"{_findings(result)}\nWrote {output}" + (f" and {options.picture}" if options.picture else ""))
    for notice in result.warnings:
        progress.warn(f"{'Warning' if notice.is_doubt else 'Note'}: {notice}")
    return int(result.status in ("failed", "degenerate"))


def _with_declared(settings: DeblurSettings, declared: Metadata, dtype: np.dtype) -> DeblurSettings:
    """The file's display curve and level of saturation, unless the user has given them."""
    defaults: dict[str, Any] = {"gamma": declared.gamma}
    # In 8 bits, the largest value is as often the white of a drawing. The search tells the two apart.
    if settings.find_bad_pixels and dtype.itemsize > 1:
        defaults["saturation"] = declared.saturation
    return settings.model_copy(update={key: value for key, value in defaults.items() if getattr(settings, key) is None})


def _attributes(source: Path, mask: str | None, settings: DeblurSettings, backend: str, group: Group) -> dict[str, Any]:
    """What the result was computed from, and by."""
    checksums = {str(source): checksum(source)}
    if function := as_function("psf", settings.psf):
        checksums[settings.psf] = checksum(*function.sources)
    elif is_file(settings.psf):
        checksums[settings.psf] = checksum(split_source(settings.psf)[0])
    if mask is not None:
        checksums[mask] = checksum(split_source(mask)[0])
    run = describe_run(uuid.uuid4().hex, backend, group.size, group.size)
    return {
        "format_version": FORMAT_VERSION,
        "name": source.name,
        "settings": json.dumps({**dict(settings), "data": str(source), "mask": mask}),
        "input_checksums": json.dumps(checksums),
        "library_versions": json.dumps(run["versions"]),
        "runs": json.dumps([run]),
        **{name: run[name] for name in ("backend", "ranks", "ranks_per_case", "slurm_job_id")},
    }


def _check_outputs(source: Path, output: Path, picture: Path | None, shape: tuple[int, ...]) -> None:
    if output.suffix.lower() != ".nc":
        check_writable_format(output, shape)
    if picture is not None and picture.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--picture {picture} must end in .png, .pdf or .svg.")
    targets = [target.resolve() for target in (output, picture) if target is not None]
    if len({source.resolve(), *targets}) <= len(targets):
        raise InputError("The data, the result and the picture must be different files. Choose another -o.")
    for target in targets:
        with writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)


def _write_whole(
    output: Path,
    picture: Path | None,
    before: np.ndarray,
    after: np.ndarray,
    like: np.dtype,
    result: Result,
    progress: Progress,
) -> None:
    if output.suffix.lower() != ".nc" and (note := write_array(output, after, like=like)):
        progress.say(note)
    if picture is not None:
        from parvarpro.imaging.deblur.picture import draw_before_and_after

        with writing(picture):
            draw_before_and_after(picture, before, after, result)


def _findings(result: Result) -> str:
    lines = [f"{name} = {value:.4g}" for name, value in zip(result.parameter_names, result.y, strict=True)]
    return "\n".join([*lines, f"lam = {result.lam:.4g}", f"noise level = {result.noise_estimate:.3g}"])
