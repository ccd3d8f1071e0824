"""The command line's grammar. It imports nothing heavy, so that `--help` is quick."""

import argparse
import pkgutil
from pathlib import Path
from typing import NoReturn

from parvarpro import __version__
from parvarpro.errors import InputError

_EXIT_STATUS = (
    "Exit status: 0 done; 1 done, but some cases are failed or degenerate; 2 bad input; 75 stopped early and resumable."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise argparse.ArgumentTypeError(f"{text!r} is not I/N with I from 0 to N - 1, as in 0/4")
    return int(index), int(count)


def _add_study_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", type=Path, metavar="STUDY.toml")
    add("-o", "--output", type=Path, metavar="OUT.nc", help="the results (default: STUDY.nc, in this folder)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key of the study; may be repeated")
    add("--ranks-per-case", type=int, default=1, metavar="N", help="ranks that solve each case together (default: 1)")
    add("--backend", type=str.lower, choices=("auto", "petsc", "numpy"), default="auto", help="auto prefers PETSc")
    add("--retry-failed", action="store_true", help="compute the failed cases again")
    add("--overwrite", action="store_true", help="discard the stored results and start afresh")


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


def _add_deblur_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="the data; FILE:NAME picks a variable or a column")
    add("-o", "--output", type=Path, metavar="RESULT", help=".nc, .png, .tif, .npy or .csv (default: FILE-deblurred)")
    add("--picture", type=Path, metavar="PICTURE.png", help="also draw the data beside the result")
    own = "; FILE.py:NAME for a function of your own; or the file of a measured PSF"
    _list_words(add("--psf", help=f"{{}} (default: gaussian){own}"), "parvarpro.imaging.psf.families:PSFS")
    add("--psf-radius", type=int, metavar="PIXELS", help="the support of moffat or of a function (default: 32)")
    add("--psf-names", type=lambda text: text.split(","), metavar="NAME[,…]", help="labels for a function's parameters")
    add("--y0", type=_numbers, metavar="Y[,Y…]", help="start from these PSF parameters instead of searching")
    _list_words(add("--criterion", help="for the blur: {} (default: marginal)"), "parvarpro.outer.criteria:CRITERIA")
    add(
        "--regularizer",
        help="for the result: power-law (default), gradient, laplacian, identity, or tv for flat regions",
    )
    lam = add("--lam", type=_number_or_word, help="a number, or a rule: {} (default: auto)")
    _list_words(lam, "parvarpro.problem.lam_rules:LAM_RULES")
    add("--noise-level", type=float, help="norm of the noise over that of the data, if known; for discrepancy")
    add("--boundary", help="auto (default), reflect, zero, periodic or unknown")
    add("--backend", help="auto (default), petsc or numpy")
    add("--quiet", action="store_true", help="print warnings and errors only")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="parvarpro",
        description="Parameter studies of separable nonlinear inverse problems with Inexact-GenVarPro.",
        epilog=_EXIT_STATUS,
    )
    parser.add_argument("--version", action="version", version=f"parvarpro {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    run = command("run", "run or resume a study, alone or under mpirun")
    run.epilog = _EXIT_STATUS
    _add_study_options(run)
    run.add_argument("--shard", type=_shard, metavar="I/N", help="compute only share I of N, counted from 0")
    run.add_argument("--time-limit", metavar="T", help="save and stop before this time: 90s, 45m, 2h or 1:30:00")
    run.add_argument("--dry-run", action="store_true", help="check the study, and print its cases and memory")
    run.add_argument("--quiet", action="store_true", help="print warnings and errors only")

    command("status", "count the done, failed and pending cases").add_argument("output", type=Path, metavar="OUT.nc")
    command("merge", "write the dataset from what is finished").add_argument("output", type=Path, metavar="OUT.nc")

    report = command("report", "write an HTML report with figures and tables")
    report.add_argument("dataset", type=Path, metavar="OUT.nc")
    report.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: OUT-report, beside the dataset")

    submit = command("submit", "submit a study to SLURM, as its [slurm] table says")
    _add_study_options(submit)
    submit.add_argument("--dry-run", action="store_true", help="print the batch script instead")

    _add_deblur_options(command("deblur", "find the blur of a signal or image from the data alone, and remove it"))
    command("new", "write a commented study file to start from").add_argument("name", metavar="NAME")
    command("doctor", "show which MPI, PETSc and BLAS are in use, and whether they match")
    return parser
