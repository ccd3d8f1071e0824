"""A stored result is reused exactly when the same problem would be solved again."""

from pathlib import Path

import pytest
import xarray as xr

import parvarpro as pv
from tests.support import in_process, parvarpro, write_study

MODEL = """
import os, pathlib
import numpy as np, parvarpro as pv
import helper

def make(seed=42, scale=1.0, tied=False, mischief="", comm=None):
    t = np.linspace(0, 4, 30)
    if mischief == "crash":
        os._exit(9)
    if mischief == "edit":
        pathlib.Path("rate.txt").write_text("7.5")
    rate = float(pathlib.Path("rate.txt").read_text()) * helper.FACTOR * scale
    b = np.exp(-rate * t) + 0.01 * np.random.default_rng(seed).standard_normal(30)
    if mischief == "replace":
        comm.Barrier()
        if comm.Get_rank() == 0:
            os.remove("rate.txt")
            os.mkdir("rate.txt")
    return pv.Problem(pv.MatrixModel(lambda y: np.exp(-y * t)), b, prior=pv.QuadraticPrior(2.0) if tied else None)
"""


def study(folder, factor=1.0, args=None, **sweep):
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(MODEL)
    (folder / "helper.py").write_text(f"FACTOR = {factor}\n")
    (folder / "rate.txt").write_text("1")
    problem = {"factory": "model.py:make", "inputs": ["rate.txt"], "args": args or {}}
    return write_study(folder / "s.toml", problem=problem, solver={"y0": 1.0}, sweep=sweep)


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_helpers_of_one_name_are_not_mixed_up_in_one_process():
    for folder, factor in (("a", 0.5), ("b", 2.0), ("a", 1.5)):
        found = pv.run_study(study(Path(folder), factor), overwrite=True).y_final.item()
        assert found == pytest.approx(factor, rel=0.03)


def test_a_key_left_out_stands_for_the_factorys_default():
    first = pv.run_study(study(Path()))
    grown = pv.run_study(study(Path(), seed=[0, 42], arg_scale=[1, 2]))
    assert grown.wall_seconds.sel(seed=42, arg_scale=1) == first.wall_seconds
    xr.testing.assert_identical(grown.y_final, pv.run_study("s.toml", "afresh.nc").y_final)


def test_removing_a_factorys_prior_is_a_change():
    pv.run_study(study(Path(), args={"tied": True}))
    with pytest.raises(pv.InputError, match="prior: stored with no value, now none"):
        pv.run_study("s.toml", overrides={"prior": "none"})


def test_the_default_size_can_be_swept_later():
    write_study(Path("s.toml"), problem={"truth": "pieces", "true_y": 2, "lam": 0.1, "regularizer": "oracle-tv"})
    first = pv.run_study("s.toml")
    assert pv.run_study("s.toml", overrides={"sweep.size": [128, 64]}).wall_seconds[0] == first.wall_seconds


def test_an_input_edited_during_a_run_stops_it():
    with pytest.raises(pv.InputError, match=r"rate\.txt changed during the run"):
        pv.run_study(study(Path(), arg_mischief=["", "edit", "none"]))
    in_process("merge", "s.nc")
    assert xr.load_dataset("s.nc").status.values.tolist() == ["converged", "pending", "pending"]


def test_an_input_that_turns_unreadable_stops_a_whole_group():
    done = parvarpro("run", study(Path(), arg_mischief=["replace"]), "--ranks-per-case", 2, ranks=2, expect=2)
    assert "rate.txt changed during the run" in done.stderr


def test_a_case_that_kills_its_process_is_named_and_goes_last():
    path = study(Path(), arg_mischief=["crash", "none"])
    errors = [parvarpro("run", path, expect=9).stderr for _ in range(3)]
    assert ["during arg_mischief = crash" in error for error in errors] == [False, False, True]
    in_process("merge", "s.nc")
    assert xr.load_dataset("s.nc").status.values.tolist() == ["pending", "converged"]
