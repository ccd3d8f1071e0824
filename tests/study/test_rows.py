"""Studies over the rows of a file, against SciPy's fit of each row."""

import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import curve_fit, least_squares
from scipy.special import kl_div
from scipy.stats import t as student

import parvarpro as pv
from parvarpro.analysis.maps import Maps
from parvarpro.analysis.report.maps import MapReport
from parvarpro.cli import main
from parvarpro.study.store import maps_writer
from tests.study.row_models import TIMES
from tests.support import ROOT, parvarpro, write_study

pytestmark = pytest.mark.filterwarnings("ignore::parvarpro.ConvergenceWarning")

RATES = np.linspace(0.5, 2.0, 12).reshape(3, 4)
STACK = 5 * np.exp(-RATES[..., None] * TIMES) + 1 + 0.03 * np.random.default_rng(1).standard_normal((3, 4, len(TIMES)))
NUMBERS = ["y_final", "y_std", "x_final", "x_std", "objective", "criterion_value", "lam_used"]


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Writes stack.npy and study.toml, in a folder that becomes the working directory."""
    shutil.copy(Path(__file__).with_name("row_models.py"), tmp_path)
    monkeypatch.chdir(tmp_path)

    def write(stack=STACK, factory="decay", solver=None, sweep=None, output=None, **problem):
        np.save("stack.npy", stack)
        problem = {"factory": f"row_models.py:{factory}", "rows": "stack.npy", "signal_axis": -1, **problem}
        return write_study(
            tmp_path / "study.toml",
            problem={key: value for key, value in problem.items() if value is not None},
            solver={"y0": 1.0} if solver is None else solver,
            sweep=sweep or {},
            output={"solution": True, "uncertainty": True, **(output or {})},
        )

    return write


def run(path, output=None, **options):
    return pv.run_study(path, output, quiet=True, backend="numpy", **options)


def fitted():
    """The rows that the factory has seen since the last call."""
    lines = Path("fitted.log").read_text().splitlines()
    Path("fitted.log").unlink()
    return sorted(tuple(map(int, line.split()[:-1])) for line in lines)


def assert_agrees_with_scipy(fit, b):
    has = np.isfinite(b)
    tight = {"xtol": 1e-14, "ftol": 1e-14, "method": "trf", "jac": "3-point"}
    values, covariance = curve_fit(lambda t, k, a, c: a * np.exp(-k * t) + c, TIMES[has], b[has], [1, 5, 1], **tight)
    np.testing.assert_allclose([*fit.y_final.values, *fit.x_final.values], values, rtol=1e-6)
    np.testing.assert_allclose([*fit.y_std.values, *fit.x_std.values], np.sqrt(np.diag(covariance)), rtol=1e-4)


def assert_same(one, other):
    xr.testing.assert_equal(*(each.drop_vars("wall_seconds") for each in (one, other)))


def troubled(study):
    stack, mask = STACK.copy(), np.ones((3, 4))
    stack[0, 1], stack[0, 1, 0], stack[0, 2], stack[1, 1, 3] = 255, np.nan, np.nan, np.inf
    mask[2, 2:] = 0, np.nan
    np.save("mask.npy", mask)
    return study(
        np.moveaxis(stack, -1, 1), signal_axis=1, row_mask="mask.npy", args={"refused": [1, 2], "blind": [2, 0]}
    )


def test_good_rows_agree_with_scipy_and_no_other_has_a_number(study, monkeypatch, capsys):
    # Blocks that end in the middle of a map.
    monkeypatch.setattr(maps_writer, "BLOCK_BYTES", 3500)
    assert main(["run", str(troubled(study)), "--backend", "numpy"]) == 1
    maps, (out, err) = xr.load_dataset("study.nc"), capsys.readouterr()
    status = maps.status.values
    assert maps.y_final.dims == ("row", "column", "parameter")
    assert status[:2].tolist() == [
        ["converged", "empty", "empty", "converged"],
        ["converged", *["failed"] * 2, "converged"],
    ]
    assert status[2].tolist() == ["degenerate", "converged", "masked", "masked"]
    for row, column in np.ndindex(3, 4):
        fit = maps.isel(row=row, column=column)
        if status[row, column] == "converged":
            assert_agrees_with_scipy(fit, STACK[row, column])
        else:
            assert all(fit[name].isnull().all() for name in NUMBERS)
    assert "<no> luck" in maps.messages[maps.message_number].values[1, 2]
    assert "8 to fit, 2 masked, 2 empty" in out and "failed, such as row[1], column[1]: b[3] is inf or NaN" in err
    assert len(fitted()) == 8


def test_a_fit_that_is_cut_short_has_no_number(study):
    maps = run(study(STACK[:1], solver={"y0": 5.0, "max_iterations": 1}))
    assert (maps.status == "max_iterations").all() and (maps.n_iterations == 1).all()
    assert maps.y_final.isnull().all() and maps.objective.isnull().all()
    report = MapReport(Maps(maps))
    assert "4 max_iterations" in next(report.cautions()) and not list(report.sections()["Maps"])


@pytest.mark.slow
def test_a_study_grows_by_rows_and_starts_from_its_dataset_alone(study, monkeypatch):
    monkeypatch.setattr(maps_writer, "BLOCK_BYTES", 3500)
    np.save("mask.npy", RATES < 1)
    keys = {"args": {"refused": [0, 1]}, "stack": STACK[:, :]}
    run(study(row_mask="mask.npy", **keys))
    assert fitted() == [(0, 0), (0, 1), (0, 2), (0, 3)] and not Path("study.nc.work").exists()
    run(study(signal_axis=2, **keys))
    assert fitted() == list(np.ndindex(3, 4))[4:]
    grown = run(path := study(sweep={"y0": [2.0, 1.0]}, **keys))
    assert len(fitted()) == 12 and grown.y_final.dims == ("y0", "row", "column", "parameter")
    assert_same(grown, fresh := run(path, "fresh.nc"))
    assert "<no> luck" in grown.tracebacks and grown.tracebacks == fresh.tracebacks
    fitted()
    Path("mended").touch()
    assert (run(path, retry_failed=True).status == "converged").all() and fitted() == [(0, 1)] * 2
    with pytest.raises(pv.InputError, match="8 of the stored rows are now masked"):
        run(study(row_mask="mask.npy", sweep={"y0": [2.0, 1.0]}, **keys))
    with pytest.raises(pv.InputError, match=r"rows: the contents of stack\.npy have changed"):
        run(study(STACK + 1e-9, sweep={"y0": [2.0, 1.0]}, args=keys["args"]))


def test_intervals_and_fits_are_maps_too(study):
    np.save("mask.npy", [1, 0])
    keys = {"stack": STACK[0, :2], "output": {"fit": True, "profile_intervals": True}, "headings": "none"}
    run(study(row_mask="mask.npy", **keys))
    maps = run(study(**keys))
    np.testing.assert_allclose(maps.fitted + maps.residuals, STACK[0, :2])
    np.testing.assert_allclose(maps.y_upper - maps.y_lower, 2 * student.ppf(0.975, 21) * maps.y_std, rtol=0.01)


def test_complex_rows(study):
    amplitudes, frequencies = np.array([2 - 1j, 3j]), np.array([0.9, 1.2])
    stack = amplitudes[:, None] * np.exp((1j * frequencies[:, None] - 0.3) * TIMES)
    np.savetxt("t.csv", stack + 1e-4 * np.random.default_rng(0).standard_normal(stack.shape), delimiter=",")
    maps = run(study(factory="ringing", rows="t.csv"))
    np.testing.assert_allclose(maps.y_final[:, 0], frequencies, atol=1e-3)
    x = maps.x_final.isel(index=0)
    np.testing.assert_allclose(x.sel(part="real") + 1j * x.sel(part="imag"), amplitudes, atol=1e-3)
    assert (maps.x_std < 1e-3).all() and Maps(maps).x_label(1) == "x[0, imag]"


def test_the_example_maximizes_each_pixels_likelihood(study):
    for name in ("lifetimes.py", "lifetimes.toml"):
        shutil.copy(ROOT / "studies" / name, name)
    runpy.run_path("lifetimes.py")["simulate"](Path(), size=4)
    data, maps = xr.load_dataset("photons.nc"), run("lifetimes.toml", overrides={"likelihood": ["poisson", "gaussian"]})
    assert (maps.status == "converged").sum() == 6 and (maps.status == "empty").sum() == 2
    for y, x in np.argwhere(maps.status.values[0] == "converged"):
        counts = data.counts[:, y, x].dropna("time")

        def deviance_residuals(p, t=counts.time.values, b=counts.values):
            mean = p[1] * np.exp(-t / p[0]) + p[2]
            return np.sign(b - mean) * np.sqrt(2 * np.abs(kl_div(b, mean)))

        best = least_squares(deviance_residuals, [2, 300, 1], "3-point", (0, np.inf), xtol=1e-14, ftol=1e-14).x
        poisson, gaussian = maps.y_final[:, y, x, 0].values
        assert poisson == pytest.approx(best[0], rel=1e-5) and gaussian != pytest.approx(best[0], rel=1e-4)


def test_maps_that_were_stored_earlier_can_be_grown(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "data" / "format-2", tmp_path / "maps")
    before = xr.load_dataset(folder / "maps.nc")
    (folder / "mask.csv").write_text("1\n1\n1\n")
    after = run(folder / "maps.toml", folder / "maps.nc")
    assert after.status.values.tolist() == ["converged", "empty", "converged"]
    kept = [*NUMBERS, "wall_seconds"]
    xr.testing.assert_equal(after[kept].sel(row="first"), before[kept].sel(row="first"))
    assert after.y_final.sel(row="later").item() == pytest.approx(np.log(3))


def test_a_model_without_parameters_maps_x(study):
    maps = run(study(STACK[:1, :2], "known", solver={"y0": []}))
    expected = np.linalg.lstsq(np.column_stack([np.exp(-TIMES), TIMES**0]), STACK[0, :2].T, rcond=None)[0]
    np.testing.assert_allclose(maps.x_final[0], expected.T)


def test_a_file_that_changes_stops_the_run(study):
    with pytest.raises(pv.InputError, match=r"stack\.npy changed during the run"):
        run(study(factory="rewriting"))


def test_shards_and_a_partial_merge(study):
    path = str(troubled(study))
    main(["run", path, "--backend", "numpy", "--shard", "0/2"])
    main(["merge", "study.nc"])
    part = xr.load_dataset("study.nc")
    assert (part.status == "pending").sum() == 4 and part.y_final.where(part.status == "pending").isnull().all()
    main(["run", path, "--backend", "numpy", "--shard", "1/2"])
    main(["merge", "study.nc"])
    assert len(fitted()) == 8
    assert_same(xr.load_dataset("study.nc"), run(path, "whole.nc"))


@pytest.mark.slow
def test_two_ranks_give_the_maps_of_one(study):
    parvarpro("run", path := troubled(study), "--backend", "numpy", ranks=2, expect=1, timeout=120)
    assert len(fitted()) == 8
    assert_same(xr.load_dataset("study.nc"), run(path, "one.nc"))


def test_a_netcdf_file_keeps_its_names_and_coordinates(study):
    stack = STACK[:2, :2].copy()
    stack[1, 0, 5] = np.nan
    coordinates = {"t": TIMES, "x": ("x", [0.1 + 0.2, 0.7], {"units": "mm"}), "status": ["cold", "warm"]}
    data = xr.Dataset({"b": (("x", "status", "t"), stack), "m": (("status", "x"), [[1, 1], [0, 1]])}, coordinates)
    data.to_netcdf("scan.nc")
    maps = run(study(factory="with_gaps", rows="scan.nc:b", signal_axis="t", row_mask="scan.nc:m"))
    assert maps.status.dims == ("x", "status_axis") and maps.status_axis.values.tolist() == ["cold", "warm"]
    assert maps.x.values.tolist() == data.x.values.tolist() and maps.x.units == "mm"
    assert maps.status.values.tolist() == [["converged", "masked"], ["converged", "converged"]]
    assert_agrees_with_scipy(maps.isel(x=1, status_axis=0), stack[1, 0])


def test_a_table_with_a_spectrum_in_each_column(study):
    np.savetxt("t.csv", np.column_stack([TIMES, *STACK[0, :2]]), delimiter=",", header="t,first,second", comments="")
    maps = run(study(factory="with_gaps", rows="t.csv", signal_axis=0, headings="first-column"))
    assert maps.row.values.tolist() == ["first", "second"]
    assert_agrees_with_scipy(maps.sel(row="second"), STACK[0, 1])


CENTRES = np.array([1.0, 5.1, 3.2])
PEAKS = np.exp(-((TIMES - CENTRES[:, None]) ** 2) / 0.2) + 1e-3 * np.random.default_rng(0).standard_normal((3, 24))


def test_a_factory_may_choose_each_rows_start(study):
    np.testing.assert_allclose(run(study(PEAKS, "peak", solver={})).y_final[:, 0], CENTRES, atol=0.005)


def test_the_report_takes_the_best_start(study):
    maps = Maps(run(study(PEAKS, "peak", solver={}, sweep={"y0": [5.0, 1.2, 3.0]})))
    np.testing.assert_allclose(maps.y[0, :, 0], CENTRES, atol=0.005)
    assert maps.depends_on_start.any()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"signal_axis": None}, r"needs signal_axis.* 2 \(24 values\)"),
        ({"signal_axis": 3}, "signal_axis = 3 does not fit"),
        ({"signal_axis": "time"}, "does not fit"),
        ({"rows": None}, "signal_axis is for a study over rows"),
        ({"stack": STACK[0, 0]}, "one signal only"),
        ({"stack": 0 * STACK}, "no row to fit: 12 empty"),
        ({"row_mask": "stack.npy"}, "the mask has shape 3×4×24"),
        ({"factory": "without_row"}, "must take the row as an argument `b`"),
        ({"factory": "with_gaps"}, "takes `coordinate`"),
        ({"solver": {}}, "needs y0"),
        ({"sweep": {"signal_axis": [0, 1]}}, "cannot be swept"),
        (
            {"sweep": {"max_iterations": {"range": [1000]}}, "stack": np.ones((1, 1001, 2)) * [1, 2]},
            "limit is 1,000,000",
        ),
        ({"output": {"diagnostics": True}}, "diagnostics is not available with rows"),
        ({"headings": "both"}, "does not apply"),
    ],
)
def test_refusals(study, keys, message):
    with pytest.raises(pv.InputError, match=message):
        run(study(**keys))
    assert not Path("study.nc").exists()


def test_figures_show_each_value_in_its_place_and_nothing_else(study):
    maps = run(troubled(study))
    pictures = {each.name: each.figure for each in MapReport(Maps(maps)).sections()["Maps"]}
    for axes, name in zip(pictures["map-y1"].axes, ("y_final", "y_std"), strict=True):
        np.testing.assert_array_equal(axes.images[0].get_array().filled(np.nan), maps[name][..., 0])
    # A volume is cut across its shortest axis, wherever that is.
    volume = xr.concat([maps, maps.roll(row=1)], "z", data_vars="all")
    volume.attrs["map_dimensions"] = '["row", "z", "column"]'
    slices = next(MapReport(Maps(volume)).sections()["Maps"]).figure.axes[:2]
    for z, axes in enumerate(slices):
        np.testing.assert_array_equal(axes.images[0].get_array().filled(np.nan), volume.y_final[z, ..., 0])


@pytest.mark.slow
def test_the_report_of_a_slice(study):
    maps = run(troubled(study)).drop_vars(["x_final", "x_std"])
    page = pv.analysis.write_report(maps.isel(row=1, column=slice(2, None)), "report").read_text()
    assert "1 of 2 fits ended well" in page and "&lt;no&gt; luck" in page
    assert re.findall(r'<figure id="([^"]*)"', page)[0] == "map-y1"
