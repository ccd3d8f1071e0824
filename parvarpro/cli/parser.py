"""The command line's grammar. It imports nothing heavy, so that `--help` is quick."""

import argparse
import os
import pkgutil
import shlex
from pathlib import Path
from typing import NoReturn

from parvarpro import __version__
from parvarpro.errors import InputError

_EXIT_STATUS = (
    "Exit status: 0 done; 1 done, but some cases are failed or degenerate; 2 bad input; 75 stopped early and resumable."
)
# As in [slurm].
_MAX_REQUEUES = 100


class _Parser(argparse.ArgumentParser):
    """Reports a wrong command line like any other bad input."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _shard(text: str) -> tuple[int, int]:
    """I/N as a pair."""
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise argparse.ArgumentTypeError(f"{text!r} is not I/N with I from 0 to N - 1, as in 0/4")
    return int(index), int(count)


def _study_file(text: str) -> Path:
    """Catches two common slips: the name without its ending, and the results in place of the study."""
    path = Path(text)
    if path.suffix == ".nc":
        raise argparse.ArgumentTypeError(
            f"{text} is a name for results. Give the study, as {path.with_suffix('.toml')}"
        )
    if not path.suffix and not os.path.exists(text) and os.path.isfile(f"{text}.toml"):
        raise argparse.ArgumentTypeError(f"there is no file {text}. Give its whole name, {text}.toml")
    return path


def _results_file(text: str) -> Path:
    """Catches the study in place of its results."""
    path = Path(text)
    if path.suffix == ".toml":
        raise argparse.ArgumentTypeError(f"{text} is a study file. Give its results, by default {path.stem}.nc")
    return path


def _add_study_options(parser: argparse.ArgumentParser) -> None:
    """Those that `run`, `submit` and `job` share."""
    add = parser.add_argument
    summary = "the study file, which `parvarpro new NAME` writes; or a .py script that calls run_study"
    add("study", type=_study_file, metavar="STUDY.toml", help=summary)
    add("-o", "--output", type=Path, metavar="OUT.nc", help="the results (default: STUDY.nc, in this folder)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key of the study; may be repeated")
    add("--ranks-per-case", type=int, default=1, metavar="N", help="ranks that solve each case together (default: 1)")
    add("--backend", type=str.lower, choices=("auto", "petsc", "numpy"), default="auto", help="auto prefers PETSc")
    add("--retry-failed", action="store_true", help="compute the failed cases again")
    add("--overwrite", action="store_true", help="discard the stored results and start afresh")
    add("--case-time-limit", metavar="T", help="store a case that takes longer as failed, and go on with the rest")
    add("--stall-warning", metavar="T", help="name a rank that has not advanced for so long (default: 10m)")


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    """Those of a command that computes, as opposed to one that submits."""
    add = parser.add_argument
    add("--shard", type=_shard, metavar="I/N", help="compute only share I of N, counted from 0")
    add("--time-limit", metavar="T", help="save and stop before this time: 90s, 45m, 2h or 1:30:00")
    add("--quiet", action="store_true", help="print warnings and errors only")


def _add_job_options(parser: argparse.ArgumentParser) -> None:
    """Those that `submit` takes from [slurm]."""
    add = parser.add_argument
    add("--launcher", type=_command_line, default="auto", metavar="COMMAND", help="default: the first that fits")
    add("--max-requeues", type=int, default=_MAX_REQUEUES, metavar="N", help="most restarts (default: %(default)s)")


def _command_line(text: str) -> str:
    """A launcher as a shell would split it."""
    try:
        if shlex.split(text)[0]:
            return text
    except (ValueError, IndexError):
        pass
    raise argparse.ArgumentTypeError(f'{text!r} is not a command, such as "srun --mpi=pmix"')


def _add_doctor_options(parser: argparse.ArgumentParser) -> None:
    """Those of the self-test."""
    add = parser.add_argument
    summary = "also test a distributed solve, the dispatch, and the files in FOLDER (default: this one) from every node"
    add("--self-test", type=Path, nargs="?", const=Path(), metavar="FOLDER", help=summary)
    add("--time-limit", default="60s", metavar="T", help="give up after this time (default: %(default)s)")


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _numbers(text: str) -> list[float | str]:
    return [_number_or_word(entry) for entry in text.strip("[]").split(",")]


def _list_words(action: argparse.Action, table: str) -> None:
    """Puts the words of the table "module:NAME" in the place of {}, but imports it only when help is printed."""

    class Words:
        def __str__(self) -> str:
            return ", ".join(pkgutil.resolve_name(table))

    action.help = str(action.help).format("%(words)s")
    vars(action)["words"] = Words()


def _known_values(text: str) -> object:
    """Numbers, or pairs NAME=NUMBER."""
    if "=" not in text:
        return _numbers(text)
    try:
        return {name.strip(): float(value) for name, value in (pair.split("=") for pair in text.split(","))}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER, as in length=12,angle=0.5") from None


def _add_deblur_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="the data; FILE:NAME picks a variable, and FILE:axis=A,signal=B,error=C columns")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="RESULT",
        help=".nc, .png, .tif, .fits, .npy or .csv (default: FILE-deblurred)",
    )
    add("--picture", type=Path, metavar="PICTURE.png", help="also draw the data beside the result")
    own = "; auto, to compare them; FILE.py:NAME for a function of your own; or the file of a measured PSF"
    _list_words(add("--psf", help=f"{{}} (default: gaussian){own}"), "parvarpro.imaging.psf.families:PSFS")
    add("--psf-radius", type=int, metavar="PIXELS", help="the support of moffat or of a function (default: 32)")
    add("--psf-names", type=lambda text: text.split(","), metavar="NAME[,…]", help="labels for a function's parameters")
    add("--y0", type=_numbers, metavar="Y[,Y…]", help="start from these PSF parameters instead of searching")
    _list_words(add("--criterion", help="for the blur: {} (default: marginal)"), "parvarpro.outer.criteria:CRITERIA")
    add(
        "--regularizer",
        help="for the result: auto (default), power-law, gradient, laplacian, identity, adaptive, or tv for flats",
    )
    lam = add("--lam", type=_number_or_word, help="a number, or a rule: {} (default: auto)")
    _list_words(lam, "parvarpro.problem.lam_rules:LAM_RULES")
    add("--noise-level", type=float, help="norm of the noise over that of the data, if known; for discrepancy")
    add("--boundary", help="auto (default), reflect, zero, periodic or unknown")
    add("--fixed", type=_known_values, metavar="[NAME=]Y[,…]", help="PSF parameters that are known, as in sigma=2")
    add("--nonnegative", action="store_const", const=True, help="keep the result above zero, as for lines and stars")
    add("--likelihood", help="gaussian (default), or poisson for counts")
    add("--gamma", type=_number_or_word, help="the display curve: a number, or srgb (default: the file's; 1 for none)")
    add("--mask", metavar="FILE", help="an array that is not zero for the pixels to leave out")
    add("--weights", metavar="FILE", help="an array of 1/sigma in the data's shape (default: from a table's errors)")
    search = "search for hot, dead and saturated pixels, and leave them out (default: on)"
    add("--find-bad-pixels", action=argparse.BooleanOptionalAction, help=search)
    add("--saturation", type=float, metavar="LEVEL", help="data from this level on are clipped (default: the file's)")
    add("--backend", help="auto (default), petsc or numpy")
    add("--quiet", action="store_true", help="print warnings and errors only")


def make_parser() -> argparse.ArgumentParser:
    """For all commands."""
    parser = _Parser(
        prog="parvarpro",
        description="Fits models b = A(y)x by variable projection. To begin, try `parvarpro new demo`.",
        epilog=_EXIT_STATUS,
    )
    parser.add_argument("--version", action="version", version=f"parvarpro {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    run = command("run", "run or resume a study, alone or under mpiexec")
    run.epilog = _EXIT_STATUS
    _add_study_options(run)
    _add_run_options(run)
    run.add_argument("--dry-run", action="store_true", help="check the study, and print its cases and memory")

    status = command("status", "count the done, failed and pending cases")
    merge = command("merge", "write the dataset from what is finished")
    for each in (status, merge):
        each.add_argument("output", type=_results_file, metavar="OUT.nc", help="the study's results")

    report = command("report", "write an HTML report with figures and tables")
    report.add_argument("dataset", type=_results_file, metavar="OUT.nc", help="the study's results")
    report.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: OUT-report, beside the dataset")
    report.add_argument("--error", metavar="NAME", help="a recorded quantity, or rre; default: the distance to y*")
    report.add_argument("--cost", metavar="NAME", help="a recorded running total, or seconds; default: products")
    report.add_argument(
        "--size", metavar="KEY", help="the swept key that is a size; default: size, side, n or the like"
    )

    submit = command("submit", "submit a study to SLURM, as its [slurm] table says")
    _add_study_options(submit)
    submit.add_argument("--dry-run", action="store_true", help="print the batch script instead")

    job = command("job", "in a batch script: start the ranks of a study, and requeue the job until it is done")
    for add_options in (_add_study_options, _add_run_options, _add_job_options):
        add_options(job)

    _add_deblur_options(command("deblur", "find the blur of a signal or image from the data alone, and remove it"))
    command("new", "write a commented study file to start from").add_argument("name", metavar="NAME")
    _add_doctor_options(command("doctor", "show which MPI, PETSc and BLAS are in use, and whether they work together"))
    return parser
