"""Modules and parts of files that a study reads although its settings do not name them."""

import json
import os
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from tests.support import in_process, parvarpro, write_study

HEAD = """import importlib, importlib.util, runpy, sys, numpy as np, parvarpro as pv
from pathlib import Path
COMMON = Path(__file__).parents[1] / "common"
T = np.linspace(0, 5, 40)
def decay(b): return pv.Problem(pv.MatrixModel(lambda y: np.exp(-np.outer(T, y))), b)
def of_rate(rate): return decay(np.exp(-rate * T))
def by_path():
    spec = importlib.util.spec_from_file_location("anything", COMMON / "physics.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module
"""
WAYS = {
    "at the top": "import physics\ndef make(seed): return of_rate(physics.RATE)",
    "in the factory": "def make(seed):\n    import physics\n    return of_rate(physics.RATE)",
    "by another module": "def make(seed): return of_rate(importlib.import_module('outer').RATE)",
    "in one case": "def make(seed): return of_rate(__import__('physics').RATE if seed else 0.5)",
    "by its path": "def make(seed): return of_rate(by_path().RATE)",
    "as a script": "def make(seed): return of_rate(runpy.run_path(str(COMMON / 'physics.py'))['RATE'])",
}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path / "common"), *sys.path])
    Path("common").mkdir(), Path("study").mkdir()
    Path("common/physics.py").write_text("RATE = 0.5")
    Path("common/outer.py").write_text("from physics import RATE")
    yield
    for name in ("physics", "outer", "helper", "fancy"):
        sys.modules.pop(name, None)


def study(code, seeds=(0, 1), **problem):
    Path("study/model.py").write_text(HEAD + code)
    tables = {"problem": {"factory": "model.py:make", **problem}, "solver": {"y0": 0.3}}
    return write_study(Path("study/s.toml"), **tables, sweep={"seed": list(seeds)} if seeds else {})


def edit(path, text):
    """Within the same second and to the same size, which cached bytecode would not notice."""
    before = os.stat(path)
    Path(path).write_text(text)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("way", WAYS)
def test_an_edited_module_stops_a_study_from_growing(way):
    first = pv.run_study(path := study(WAYS[way]))
    edit("common/physics.py", "RATE = 0.9")
    for command in (["run"], ["run", "--set", "seed=[0,1,2]"], ["run", "--dry-run"], ["submit", "--dry-run"]):
        assert "physics.py has changed" in in_process(*command, path, expect=2).stderr
    edit("common/physics.py", "RATE = 0.5")
    grown = pv.run_study(path, overrides={"seed": [0, 1, 2]})
    xr.testing.assert_equal(grown.wall_seconds[:2], first.wall_seconds)
    edit("common/physics.py", "RATE = 0.9")
    assert pv.run_study(path, overwrite=True).y_final[1] == pytest.approx(0.9)


def test_a_module_that_the_program_had_imported_runs_as_its_file_is_now():
    import physics

    edit("common/physics.py", "RATE = 0.9")
    assert pv.run_study(study(WAYS["at the top"])).y_final.values == pytest.approx(0.9)
    assert sys.modules["physics"] is physics and physics.RATE == 0.5


@pytest.mark.parametrize("way", ["at the top", "in the factory"])
def test_a_namesake_earlier_on_the_path_is_a_change_and_a_move_is_none(way):
    pv.run_study(path := study(WAYS[way]))
    shutil.move("common", "moved")
    sys.path.insert(0, os.path.abspath("moved"))
    assert (pv.run_study(path, overrides={"seed": [0, 1, 2]}).status == "converged").all()
    Path("newer").mkdir(), Path("newer/physics.py").write_text("RATE = 0.9")
    sys.path.insert(0, os.path.abspath("newer"))
    with pytest.raises(pv.InputError, match=r"physics\.py (has |have )?changed"):
        pv.run_study(path, overrides={"seed": [0, 1, 2, 3]})


def test_mending_a_module_that_failed_every_case_needs_no_overwrite():
    Path("common/physics.py").write_text("RATE = None")
    in_process("run", path := study(WAYS["in the factory"]), expect=1)
    Path("common/physics.py").write_text("RATE = 0.5")
    for seeds in ([0, 1], [0, 1, 2]):
        assert (pv.run_study(path, overrides={"seed": seeds}).status == "converged").all()


def test_a_helper_edited_before_its_late_import_gives_no_result():
    Path("study/helper.py").write_text("RATE = 0.5")
    code = """def make(seed):
    if seed == 0:
        Path("helper.py").write_text("RATE = 0.9")
        return of_rate(0.5)
    import helper
    return of_rate(helper.RATE)"""
    assert "helper.py changed during the run" in in_process("run", study(code), expect=2).stderr
    in_process("merge", "s.nc")
    assert xr.load_dataset("s.nc").status.values.tolist() == ["converged", "pending"]


def test_two_groups_never_store_results_of_two_versions():
    code = """import time
from mpi4py import MPI
def make(seed):
    if MPI.COMM_WORLD.rank:
        while not list(Path("../s.nc.work").glob("module-*")):
            time.sleep(0.05)
        (COMMON / "physics.py").write_text("RATE = 0.9")
        Path("edited").touch()
    rate = by_path().RATE
    while not Path("edited").exists() and list(Path("../s.nc.work").glob("module-*")):
        time.sleep(0.05)
    return of_rate(rate)"""
    assert "physics.py changed during the run" in parvarpro("run", study(code, range(4)), ranks=2, expect=2).stderr
    in_process("merge", "s.nc")
    assert np.nanmax(xr.load_dataset("s.nc").y_final) == pytest.approx(0.5)


def test_a_module_that_only_one_rank_of_a_group_imports():
    path = study("def make(seed, comm):\n    comm.rank and by_path()\n    return of_rate(0.5)")
    parvarpro("run", path, "--ranks-per-case", 2, ranks=2)
    edit("common/physics.py", "RATE = 0.9")
    assert "physics.py has changed" in in_process("run", path, expect=2).stderr


def test_an_installed_package_counts_by_its_version():
    def install(version):
        shutil.rmtree("site-packages", ignore_errors=True)
        (folder := Path(f"site-packages/Fancy_Tools-{version}.dist-info")).mkdir(parents=True)
        (folder / "RECORD").write_text("fancy.py,,\n")
        Path("site-packages/fancy.py").write_text(f"RATE = 0.5  # {version}")

    path = study("def make(seed): return of_rate(__import__('fancy').RATE)")
    install("1.2")
    parvarpro("run", path, env={"PYTHONPATH": os.path.abspath("site-packages")})
    install("1.3")
    parvarpro("run", path, "--set", "seed=[0,1,2]", env={"PYTHONPATH": os.path.abspath("site-packages")})
    attributes = xr.load_dataset("s.nc").attrs
    assert [run["versions"]["fancy"] for run in json.loads(attributes["runs"])] == ["1.2", "1.3"]
    assert json.loads(attributes["library_versions"])["fancy"] == "1.3"


@pytest.mark.parametrize("key", ["rows", "inputs"])
def test_a_replaced_part_of_a_file_is_a_change(key):
    def write(rate):
        with h5py.File("study/part.h5", "w") as file:
            file["d"] = np.exp(-np.outer([rate] * 2, np.linspace(0, 5, 40)))

    write(0.5)
    with h5py.File("study/master.h5", "w") as file:
        file["counts"] = h5py.ExternalLink("part.h5", "d")
    if key == "rows":
        path = study("def make(b): return decay(b)", (), rows="master.h5", signal_axis=1)
    else:
        path = study("def make(seed): return decay(pv.read_matrix('master.h5')[seed])", inputs=["master.h5"])
    assert pv.run_study(path).y_final.values == pytest.approx(0.5)
    assert "is also an input" in in_process("run", path, "-o", "study/part.h5", "--overwrite", expect=2).stderr
    write(0.9)
    assert "part.h5 has changed" in in_process("run", path, expect=2).stderr
