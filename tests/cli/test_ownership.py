"""No command destroys what is not its own."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from tests.imaging.scenes import observed, steps
from tests.support import PAPER_PROBLEM, in_process, write_study

SIGNAL = observed(steps(200), 2.0, 0.02)[0]
QUICK = ["--fixed", 2, "--lam", 0.1, "--quiet"]


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("b.npy", SIGNAL)
    return write_study(Path("s.toml"), problem=PAPER_PROBLEM | {"size": 32}, output={"solution": True})


def refused(*command, words):
    """Also checks that no file has changed."""

    def files():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file() and path.suffix != ".pyc"}

    before = files()
    assert words in in_process(*command, expect=2).stderr
    assert files() == before


@pytest.mark.parametrize("command", [["run"], ["run", "--dry-run"], ["submit", "--dry-run"]])
@pytest.mark.parametrize("alias", ["first.nc", "sub/../first.nc", "soft.nc", "hard.nc"])
def test_an_input_is_kept_under_any_name_even_if_it_holds_results(study, command, alias):
    pv.run_study(study, "first.nc")
    Path("sub").mkdir(), os.symlink("first.nc", "soft.nc"), os.link("first.nc", "hard.nc")
    write_study(Path("t.toml"), problem={"data": "first.nc:b", "lam": 0.1})
    refused(*command, "t.toml", "-o", alias, "--overwrite", words="is also an input")


@pytest.mark.parametrize("name", ["s.toml", "notes.txt", "other.nc", "plain.h5", "deblurred.nc"])
def test_overwrite_removes_nothing_but_a_study(study, name):
    Path("notes.txt").write_text("mine")
    xr.Dataset({"a": ("n", [1.0])}).to_netcdf("other.nc")
    with h5py.File("plain.h5", "w") as file:
        file["loop"], file["half"] = h5py.SoftLink("/nowhere"), np.ones(3, "f2")
    in_process("deblur", "b.npy", "-o", "deblurred.nc", *QUICK)
    refused("run", study, "-o", name, "--overwrite", words="also an input" if name == "s.toml" else "does not hold")


def test_overwrite_sets_aside_what_it_cannot_tell(study):
    pv.run_study(study)
    Path("s.nc").write_bytes(cut := Path("s.nc").read_bytes()[:5000])
    pv.run_study(study, overwrite=True)
    assert [path.read_bytes() for path in Path().glob("s.nc.damaged-*")] == [cut]


def test_files_of_the_users_beside_and_among_ours_stay(study):
    Path("s.nc.work/plots").mkdir(parents=True)
    own = list(
        map(Path, ["s.nc.work/journal-notes.txt", "s.nc.work/plots/a.png", "s.nc.work/a.lock", "s.nc.failures.txt"])
    )
    for path in own:
        path.write_text("mine")
    for overwrite in (False, True):
        assert pv.run_study(study, overwrite=overwrite).status == "converged"
    assert [path.read_text() for path in own] == ["mine"] * 4 and len(os.listdir("s.nc.work")) == 3


@pytest.mark.parametrize("option", ["--mask", "--weights", "--psf"])
def test_deblur_keeps_every_input(option):
    in_process("deblur", "b.npy", "-o", "r.npy", *QUICK)
    os.link("r.npy", "same.npy")
    refused("deblur", "b.npy", option, "r.npy", "-o", "same.npy", words="is also an input")


@pytest.mark.parametrize(
    "target", [["-o", "r.npy"], ["-o", "r.csv"], ["-o", "r.nc"], ["-o", "x.npy", "--picture", "r.pdf"]]
)
def test_deblur_replaces_its_own_results_only(target):
    for _ in range(2):
        in_process("deblur", "b.npy", *target, *QUICK)
    with open(target[-1], "ab") as file:
        file.write(b"# checked\n")
    refused("deblur", "b.npy", *target, *QUICK, words="is not known as an earlier result")


@pytest.mark.parametrize("name", ["index.html", "results.csv"])
def test_a_report_replaces_earlier_reports_only(study, name, unsaved_figures):
    pv.run_study(study)
    Path("site").mkdir(), Path("site", name).write_text("mine")
    refused("report", "s.nc", "-o", "site", words=f"site/{name}, which is no part of an earlier report")
    Path("site", name).rename("site/mine.csv")
    for _ in range(2):
        in_process("report", "s.nc", "-o", "site")
    assert Path("site/mine.csv").read_text() == "mine"
