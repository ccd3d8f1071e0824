import re
import sys

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import parvarpro as pv
from tests.imaging.scenes import error, gaussian_psf, observed, photograph, steps
from tests.support import ROOT, finish, in_process, parvarpro, start

B, TRUTH = observed(photograph("small_camera"), 2.0, 0.01)


def printed(done, name):
    return float(re.search(rf"^{name} = (\S+)$", done.stdout, re.M)[1])


def test_an_eight_bit_image_needs_nothing_but_its_name(tmp_path):
    Image.fromarray(np.uint8(np.round(255 * B.clip(0, 1)))).save(tmp_path / "my photo.png")
    done = parvarpro("deblur", "my photo.png", "--picture", "both.png", cwd=tmp_path)
    assert printed(done, "sigma") == pytest.approx(2.0, rel=0.2) and printed(done, "lam") > 0
    assert printed(done, "noise level") == pytest.approx(0.01, rel=0.1)
    result = np.asarray(Image.open(tmp_path / "my photo-deblurred.png"))
    assert result.dtype == np.uint8 and error(result / 255, TRUTH) < 0.9 * error(B, TRUTH)
    assert np.asarray(Image.open(tmp_path / "both.png")).std() > 0


@pytest.mark.parametrize("output", ["r.npy", "r.tif", "r.csv"])
@pytest.mark.slow
def test_each_format_holds_the_result(output, tmp_path):
    b = observed(steps(400), 2.0, 0.02)[0] if output == "r.csv" else B
    np.save(tmp_path / "b.npy", b)
    assert in_process("deblur", "b.npy", "-o", output, "--quiet", cwd=tmp_path).stdout == ""
    assert pv.read_array(tmp_path / output) == pytest.approx(pv.deblur(b).x, abs=1e-6)


@pytest.mark.parametrize("ranks", [None, 3])
def test_the_dataset_has_the_names_of_a_study_on_any_number_of_ranks(ranks, tmp_path):
    np.save(tmp_path / "b.npy", B)
    done = parvarpro("deblur", "b.npy", "-o", "r.nc", cwd=tmp_path, ranks=ranks)
    dataset, alone = xr.load_dataset(tmp_path / "r.nc"), pv.deblur(B)
    assert done.stdout.count("sigma =") == 1 and dataset.status == "converged"
    assert dataset.x.dims == ("row", "column") and error(dataset.x.values, alone.x) < 1e-4
    assert dataset.y_final.sel(parameter="sigma") == pytest.approx(alone.y[0], rel=1e-4)
    assert [*dataset.y_lower.values, *dataset.y_upper.values] == pytest.approx(alone.y_interval[0], rel=1e-3)
    assert dataset.psf == "gaussian" and "90% interval" in done.stdout
    assert dataset.lam_used[-1] == pytest.approx(alone.lam, rel=1e-3)


@pytest.mark.parametrize(("psf", "ranks"), [("star.csv", None), ("mine.py:bell", 2)])
def test_a_psf_of_ones_own_gives_a_dataset_that_the_report_reads(psf, ranks, tmp_path):
    b, truth = B[40:104, 60:124], TRUTH[40:104, 60:124]
    np.save(tmp_path / "b.npy", b)
    np.savetxt(tmp_path / "star.csv", 900 * gaussian_psf(2.0), delimiter=",")
    (tmp_path / "mine.py").write_text(
        "import numpy as np\ndef bell(down, across, y):\n    return np.exp(-(down**2 + across**2) / 2 / y[0] ** 2)\n"
    )
    start = ["--y0", "1.5", "--psf-names", "width"] if ranks else []
    done = parvarpro("deblur", "b.npy", "--psf", psf, *start, "-o", "r.nc", cwd=tmp_path, ranks=ranks, timeout=100)
    dataset = xr.load_dataset(tmp_path / "r.nc")
    assert dataset.status == "converged" and dataset.warnings == "" and psf in dataset.attrs["input_checksums"]
    assert np.array_equal(dataset.b, b) and error(dataset.x.values, truth) < 0.9 * error(b, truth)
    assert dataset.parameter.values.tolist() == start[3:]
    assert not ranks or printed(done, "width") == pytest.approx(pv.deblur(b).y[0], rel=0.01)
    in_process("report", "r.nc", cwd=tmp_path)
    assert "The run converged." in (tmp_path / "r-report" / "index.html").read_text(encoding="utf-8")


def test_pure_noise_is_a_warning_and_status_1(tmp_path):
    np.save(tmp_path / "b.npy", np.random.default_rng(0).random((64, 64)))
    assert "cannot be identified" in in_process("deblur", "b.npy", cwd=tmp_path, expect=1).stderr


@pytest.mark.parametrize("options", [["-o", "b.npy"], ["-o", "r.xyz"], ["--psf", "gausian"], ["--lam", "-1"]])
def test_bad_options_are_refused_before_any_work(options, tmp_path):
    np.save(tmp_path / "b.npy", B)
    assert "searching" not in in_process("deblur", "b.npy", *options, cwd=tmp_path, expect=2).stdout
    assert [path.name for path in tmp_path.iterdir()] == ["b.npy"] and np.array_equal(np.load(tmp_path / "b.npy"), B)


@pytest.mark.slow
def test_the_study_of_criteria_shows_the_collapse_and_its_cures(tmp_path):
    small = ["--set", "seed=[0]", "--set", "noise_level=[0.01]"]
    in_process("run", ROOT / "studies" / "blind.toml", *small, cwd=tmp_path, expect=1)
    dataset = xr.load_dataset(tmp_path / "blind.nc").squeeze()
    residual, others = dataset.sel(criterion="residual"), dataset.sel(criterion=["marginal", "gcv"])
    assert residual.status == "degenerate" and '"marginal" or "gcv"' in residual.message.item()
    assert (others.status == "converged").all() and abs(others.y_final / 3 - 1).max() < 0.2


@pytest.mark.parametrize(("fault", "status"), [("RuntimeError('broken')", 70), ("pv.InputError('broken')", 2)])
@pytest.mark.slow
def test_a_fault_on_one_rank_ends_the_job(tmp_path, fault, status):
    np.save(tmp_path / "b.npy", B)
    program = f"""import sys, parvarpro as pv, parvarpro.cli as cli, parvarpro.cli.deblur as command
from mpi4py import MPI
def broken(*_, **__): raise {fault}
cli._GATHERING_SECONDS = 1.0
if MPI.COMM_WORLD.rank: command.physical_widths = broken
sys.exit(cli.main(["deblur", "b.npy", "--fixed", "2", "--lam", "0.1"]))"""
    done = finish(start(sys.executable, "-c", program, ranks=2, cwd=tmp_path), expect=status, timeout=100)
    assert "broken" in done.stderr


def test_ranks_write_an_image_and_its_picture_without_a_gather(tmp_path):
    np.save(tmp_path / "b.npy", B)
    parvarpro("deblur", "b.npy", "--fixed", 2, "--lam", 0.1, "-o", "r.npy", "--picture", "r.png", cwd=tmp_path, ranks=3)
    assert error(np.load(tmp_path / "r.npy"), pv.deblur(B, fixed=2.0, lam=0.1).x) < 1e-4
    assert {path.name for path in tmp_path.glob("[!.]*")} == {"b.npy", "r.npy", "r.png"}
