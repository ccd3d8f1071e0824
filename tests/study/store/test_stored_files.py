"""The dataset's contract, and the pitfalls of files."""

import errno
import fcntl
import json
import os
import resource
import shutil
import signal
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from parvarpro.migrations import FORMAT_VERSION
from parvarpro.study.store import dataset_reader, dataset_writer
from tests.support import PAPER_PROBLEM, ROOT, finish, in_process, parvarpro, results, start, write_study

VERSION_1 = ROOT / "tests" / "data" / "format-1"


def test_the_names_and_dimensions_of_the_contract(tmp_path):
    sweep = {
        "y0": [2, 4.0],
        "eps0": {"geomspace": [1e-6, 1e-4, 3]},
        "schedule": ["halving"],
        "warm_start": [True, False],
    }
    study = write_study(tmp_path / "s.toml", "Ünï <b>", problem=PAPER_PROBLEM, sweep=sweep, output={"solution": True})
    pv.run_study(study, tmp_path / "s.nc", backend="numpy")
    dataset = xr.load_dataset(tmp_path / "s.nc")
    case = dataset.sel(schedule="halving", y0=2.0, eps0=1e-5, warm_start=False)
    assert dataset.y.dims == (*sweep, "iteration", "parameter")
    assert (case.status, case.y[0], case.tolerance[0], case.x.dims) == ("converged", 2.0, 1e-5, ("index",))
    assert case.y_final == case.y[case.n_iterations]
    assert (dataset.y.notnull().sum("iteration") == dataset.n_iterations + 1).all()
    assert ((dataset.inner_status != "") == dataset.objective.notnull()).all()
    assert case.rre[case.n_iterations] == pytest.approx(
        np.linalg.norm(case.x - case.x_true) / np.linalg.norm(case.x_true)
    )
    assert all("long_name" in variable.attrs for variable in dataset.variables.values())
    assert {"format_version": 3, "backend": "numpy", "ranks": 1, "name": "Ünï <b>"}.items() <= dataset.attrs.items()
    assert dataset.attrs["study"] == study.read_text()
    assert json.loads(dataset.attrs["library_versions"])["numpy"] == np.__version__


def test_vectors_mixed_lists_zips_and_samples(own_study):
    study = own_study(
        eps0=["auto", 1e-3],
        arg_note=[[1, 2], [3, 4.5, 5]],
        zip={"seed": [5, 6], "step": ["full", "Safeguarded"]},
        sample={"count": 4, "arg_rate": {"uniform": [1, 3]}},
        solver={"y0": 1.5},
    )
    dataset = pv.run_study(study)
    assert dataset.status.dims == ("eps0", "arg_note", "zip", "sample")
    assert dataset.eps0.values.tolist() == ["auto", "0.001"]
    np.testing.assert_array_equal(dataset.coords["arg_note_value"], [[1, 2, np.nan], [3, 4.5, 5]])
    assert dataset.coords["step"].values.tolist() == ["full", "safeguarded"]
    assert sorted((2 * (dataset.coords["arg_rate"].values - 1)).astype(int)) == [0, 1, 2, 3]
    assert (abs(dataset.y_final / dataset.arg_rate - 1) < 0.05).all()


@pytest.mark.filterwarnings("ignore:String dimension length")
def test_text_survives_loading_concatenating_and_saving(own_study):
    pv.run_study(own_study(arg_note=["b"]), "a.nc")
    pv.run_study(own_study(arg_note=["lb", "exact"], solver={"max_iterations": 1}), "b.nc")
    xr.concat([xr.load_dataset("a.nc"), xr.load_dataset("b.nc")], "arg_note", join="outer").to_netcdf("both.nc")
    both = xr.load_dataset("both.nc")
    assert both.arg_note.values.tolist() == ["b", "lb", "exact"]
    assert both.status.values.tolist() == ["converged", "max_iterations", "max_iterations"]


def test_odd_settings_are_stored_or_refused_up_front(own_study):
    assert pv.run_study(own_study(args={"note": True}, seed=[2**63 - 1])).seed == 2**63 - 1
    before = Path("study.nc").read_bytes()
    for overrides in ({"arg_note": 2**100}, {"arg_note": None}, {"seed": 2**100}):
        with pytest.raises(pv.InputError, match=r"cannot be stored|not valid"):
            pv.run_study("study.toml", overrides=overrides, overwrite=True)
    assert Path("study.nc").read_bytes() == before


@pytest.mark.parametrize("share", [0, 0.5])
@pytest.mark.parametrize("victim", ["study.nc", "study.nc.work/journal-*", "study.nc.work/*"])
@pytest.mark.slow
def test_a_file_cut_short_is_computed_again(own_study, victim, share):
    own_study(seed={"range": [0, 6]})
    pv.run_study("study.toml") if victim == "study.nc" else in_process("run", "study.toml", "--shard", "0/2")
    for path in Path().glob(victim):
        os.truncate(path, int(share * path.stat().st_size))
    pv.run_study("study.toml")
    pv.run_study("study.toml", "whole.nc")
    xr.testing.assert_identical(results("study.nc"), results("whole.nc"))
    assert len(list(Path().glob("study.nc.damaged-*"))) == (victim == "study.nc")


def test_a_flipped_bit_in_a_journal_costs_that_case_only(own_study, started):
    in_process("run", own_study(seed={"range": [0, 6]}), "--shard", "0/1")
    (journal,) = Path("study.nc.work").glob("journal-*")
    content = bytearray(journal.read_bytes())
    content[-20] ^= 1
    journal.write_bytes(content)
    started()
    pv.run_study("study.toml")
    assert len(started()) == 1


@pytest.mark.parametrize("mode", ["r", "a"])
def test_an_output_that_is_open_elsewhere_is_not_taken_for_damaged(own_study, started, mode):
    pv.run_study(own_study(seed=[0]))
    locking = {"HDF5_USE_FILE_LOCKING": "TRUE"}
    notebook = f"import netCDF4, time; d = netCDF4.Dataset('study.nc', {mode!r}); print(flush=True); time.sleep(200)"
    holder = start(sys.executable, "-c", notebook, env=locking)
    try:
        holder.stdout.readline()
        parvarpro("run", own_study(seed=[0, 1]), env=locking)
    finally:
        holder.kill()
        finish(holder, expect=None)
    assert [seed for seed, _, _ in started()] == ["0", "1"]
    assert not list(Path().glob("*damaged*"))


def test_a_file_system_without_locks(own_study, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    pv.run_study(own_study(seed=[0]))
    assert (pv.run_study(own_study(seed=[0, 1])).status == "converged").all()


@pytest.mark.parametrize("limit", [5_000, 60_000], ids=["in a journal", "in the dataset"])
def test_a_full_disk_is_told_and_loses_nothing(own_study, limit):
    def fill_up():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    pv.run_study(own_study(seed=[0]))
    before = Path("study.nc").read_bytes()
    own_study(seed={"range": [0, 40]})
    # Without MPI, whose shared memory is a file too.
    no_mpi = {"MPI4PY_LIBMPI": "absent", "PYTHONDONTWRITEBYTECODE": "1"}
    refused = parvarpro("run", "study.toml", preexec_fn=fill_up, env=no_mpi, expect=2)
    assert "Cannot write" in refused.stderr and "Traceback" not in refused.stderr
    assert Path("study.nc").read_bytes() == before
    assert (pv.run_study("study.toml").status == "converged").all()


def test_outputs_that_cannot_be_ours_are_refused_untouched(own_study):
    own_study()
    Path("notes.txt").write_text("my notes")
    xr.Dataset({"a": 1}).to_netcdf("other.nc")
    for output, words in (
        ("/proc/self/out.nc", "Cannot write"),
        ("notes.txt", "not hold"),
        ("other.nc", "not hold"),
        (".", "folder"),
    ):
        with pytest.raises(pv.InputError, match=words):
            pv.run_study("study.toml", output)
    assert Path("notes.txt").read_text() == "my notes"


@pytest.mark.slow
def test_blocks_of_any_size_give_the_same_file(tmp_path, monkeypatch):
    problem = {**PAPER_PROBLEM, "truth": "phantom", "size": [14, 9], "true_y": 1.0}
    study = write_study(
        tmp_path / "s.toml", problem=problem, sweep={"seed": [0, 1], "y0": [1, 2]}, output={"solution": True}
    )
    pv.run_study(study, tmp_path / "whole.nc", overrides={"seed": [0, 1, 2]})
    for module in (dataset_reader, dataset_writer):
        monkeypatch.setattr(module, "BLOCK_BYTES", 300)
    monkeypatch.setattr(dataset_writer, "_ARRAY_BYTES", 300)
    pv.run_study(study, tmp_path / "pieces.nc")
    pv.run_study(study, tmp_path / "pieces.nc", overrides={"seed": [0, 1, 2]})
    xr.testing.assert_identical(results(tmp_path / "pieces.nc"), results(tmp_path / "whole.nc"))


def test_format_1_opens_whole_and_grows(tmp_path):
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    stored = xr.load_dataset(tmp_path / "study.nc")
    assert stored.attrs["format_version"] == 1
    assert "done     4" in in_process("status", tmp_path / "study.nc").stdout
    grown = pv.run_study(tmp_path / "study.toml", tmp_path / "study.nc", overrides={"seed": [0, 1, 2]})
    assert grown.attrs["format_version"] == FORMAT_VERSION
    kept = grown.sel(seed=[0, 1], iteration=stored.iteration)
    for name in stored.data_vars:
        xr.testing.assert_identical(kept[name], stored[name])
    assert pv.analysis.convergence_rates(stored).rate.dims == stored.status.dims


def test_unmerged_work_of_format_1_is_merged(tmp_path):
    shutil.copytree(VERSION_1, tmp_path, dirs_exist_ok=True)
    in_process("merge", tmp_path / "unmerged.nc")
    xr.testing.assert_identical(results(tmp_path / "unmerged.nc"), results(tmp_path / "study.nc"))


@pytest.mark.parametrize("command", [["status"], ["merge"], ["report"], ["run", VERSION_1 / "study.toml", "-o"]])
def test_a_newer_format_is_refused(tmp_path, command):
    newer = shutil.copy(VERSION_1 / "study.nc", tmp_path)
    with netCDF4.Dataset(newer, "a") as dataset:
        dataset.format_version = FORMAT_VERSION + 1
    assert "newer" in in_process(*command, newer, expect=2).stderr


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        ([1700000000.001, 1700000000.002], None),
        ([1700000000.000001, 1700000000.000002, 0.5], None),
        ([2**53 + 1, 2**53 + 2], None),
        ([0.1 + 0.2, 1 / 3], [0.3, 1 / 3]),
        ({"linspace": [1700000000.0, 1700000000.004, 5]}, np.linspace(1700000000.0, 1700000000.004, 5).tolist()),
        ({"linspace": [0, 0.4, 5]}, [0, 0.1, 0.2, 0.3, 0.4]),
    ],
)
def test_close_values_are_different_cases_with_their_own_coordinates(own_study, given, stored):
    dataset = pv.run_study(own_study(arg_note=given))
    assert (
        dataset.arg_note.values.tolist() == (stored or given)
        and len(set(dataset.case_id.values)) == dataset.arg_note.size
    )


@pytest.mark.parametrize("labels", [np.array([2**63 + 5, 2**63 + 9], "u8"), np.array([1.7e9 + 1e-3, 1.7e9 + 2e-3])])
def test_the_labels_of_rows_keep_every_digit(own_study, labels):
    counts = np.exp(-np.outer([0.4, 0.5], np.linspace(0, 4, 30)))
    xr.Dataset({"counts": (("id", "time"), counts)}, {"id": labels}).to_netcdf("in.nc")
    Path("fit.py").write_text("from models import *\ndef make(b): return pv.Problem(decay().model, b)")
    problem = {"factory": "fit.py:make", "rows": "in.nc:counts", "signal_axis": 1}
    maps = pv.run_study(write_study(Path("s.toml"), problem=problem, solver={"y0": 1.0}))
    assert maps.id.values.tolist() == labels.tolist()
