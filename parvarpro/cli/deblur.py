"""`parvarpro deblur`"""

import argparse
import time
from pathlib import Path

import numpy as np

from parvarpro.errors import InputError
from parvarpro.files import check_writable_format, open_array, split_source, write_array
from parvarpro.files.atomic import writing
from parvarpro.imaging.deblur.pipeline import Deblurring, DeblurSettings
from parvarpro.inner.backends import resolve_backend
from parvarpro.operators.grid import Grid
from parvarpro.outer.result import Iterate, Result
from parvarpro.parallel import launch
from parvarpro.parallel.group import Group
from parvarpro.problem.local import flattened
from parvarpro.problem.user_model import format_vector
from parvarpro.study.run.progress import Progress
from parvarpro.study.store.single import write_single_result

_KEPT_FORMATS = (".png", ".tif", ".tiff", ".npy", ".csv", ".txt")


def main(options: argparse.Namespace) -> int:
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
        grid = Grid.split(group, source.shape[:2])
        rows = source.rows(grid.start, grid.stop)
    progress, told_at = Progress(group.rank == 0, options.quiet), [0.0]
    progress.say(f"{path}: {' × '.join(map(str, source.shape))}; searching for a {settings.psf} blur")

    def show(stage: str, iterate: Iterate) -> None:
        if iterate.iteration == 0 or time.monotonic() - told_at[0] > 2:
            told_at[0] = time.monotonic()
            progress.say(
                f"  {stage}, step {iterate.iteration}: y = {format_vector(iterate.y)}, lam = {iterate.lam:.4g}"
            )

    with group.agreeing():
        data = flattened(rows, source.shape[2] if len(source.shape) == 3 else 1)
        result = Deblurring(data, source.shape, settings, group, show).run()
    if output.suffix.lower() == ".nc":
        write_single_result(output, path, dict(settings), backend, result, rows, group)
    if output.suffix.lower() != ".nc" or options.picture:
        parts = [(rows, result.x)] if group.size == 1 else comm.gather((rows, result.x))
        with group.agreeing():
            if group.rank == 0:
                before, after = map(np.concatenate, zip(*parts, strict=True))
                _write_whole(output, options.picture, before, after, source.dtype, result, progress)
    group.release()
    progress.say(f"{_findings(result)}\nWrote {output}" + (f" and {options.picture}" if options.picture else ""))
    if not result.success or "Warning:" in result.message:
        progress.warn(f"Warning: {result.message.partition('Warning: ')[2] if result.success else result.message}")
    return int(result.status in ("failed", "degenerate"))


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
