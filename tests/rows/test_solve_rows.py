"""Rows that are stepped together have the verdicts and the numbers that they have alone."""

import warnings

import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from parvarpro.rows import api
from tests.support import on_ranks

T = np.linspace(0, 8, 60)


def decays(y):
    return np.exp(-T[:, None] * y[..., None, :])


def peak(y):
    """With a constant beside it."""
    shape = np.exp(-0.5 * ((T - y[..., :1]) / y[..., 1:]) ** 2)
    return np.stack([shape, np.ones_like(shape)], axis=-1)


def slope(y):
    return 20 * y[..., :1] * np.ones_like(T) + 10


def made(function, count, noise, seed=0):
    """From easy rows to those with merged terms, a missing term, or noise alone. `noise` of None gives counts."""
    rng = np.random.default_rng(seed)
    y = rng.uniform(*([[0.3, 0.6], [0.6, 4]] if function is decays else [[2.5, 0.4], [5.5, 1.5]]), (count, 2))
    x = rng.uniform(0.2, 1, (count, 2)) * 10 ** rng.uniform(0.5, 4, (count, 1))
    x[::7, 0] = 0
    mean = (function(y) @ x[..., None])[..., 0]
    return rng.poisson(mean).astype(float) if noise is None else rng.normal(mean, noise)


def quietly(function, *arguments, **keywords):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **keywords)


@pytest.fixture
def alone(monkeypatch):
    """The rows that were left to the ordinary solver."""
    seen, solve = [], api._alone
    monkeypatch.setattr(api, "_alone", lambda *arguments: seen.append(arguments[1]) or solve(*arguments))
    return seen


WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, len(T))


@pytest.mark.parametrize(
    ("function", "y0", "noise", "keys", "settings"),
    [
        (decays, [0.3, 2.0], 1.0, {}, {}),
        (decays, [0.3, 2.0], None, {"likelihood": "poisson", "x_bounds": (0, None)}, {"bounds": (0.05, 3)}),
        (decays, [0.3, 2.0], 1.0, {"weights": WEIGHTS, "absolute_weights": True}, {}),
        (peak, [4.0, 1.0], 3.0, {"weights": WEIGHTS * (T > 0.5)}, {}),
        (peak, [4.0, 1.0], None, {"likelihood": "poisson"}, {}),
    ],
)
def test_the_maps_are_those_of_a_loop(function, y0, noise, keys, settings, alone):
    rows, model = made(function, 30, noise), pv.MatrixModel(function, vectorized=True)
    maps = quietly(pv.solve_rows, model, rows, y0, **keys, **settings)
    assert 2 < len(alone) < 24
    for row, b in enumerate(rows):
        result, found = quietly(pv.solve, pv.Problem(model, b, **keys), y0, **settings), maps.isel(row=row)
        assert (found.status, found.warnings) == (result.status, " ".join(each.code for each in result.warnings))
        if result.status == "converged":
            assert np.all(np.abs(found.y_final - result.y) <= 1e-5 * result.y_std + 1e-8 * np.abs(result.y))
            assert np.r_[found.x_final, found.objective] == pytest.approx(np.r_[result.x, result.objective], 1e-5)
            assert np.r_[found.y_std, found.x_std] == pytest.approx(
                np.r_[result.y_std, result.x_std], 1e-4, nan_ok=True
            )
        else:
            assert np.isnan(found.y_final).all() and maps.messages[found.message_number] == result.message


def easy(shape, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.uniform([0.3, 2], [0.6, 4], (*shape, 2))
    return rng.normal(decays(y) @ [200, 100] + slope(y), 0.1), y


def test_a_row_does_not_depend_on_the_others_or_on_the_form_of_the_model(alone):
    rows, y = easy((3, 4))
    vectorized, plain = (pv.MatrixModel(decays, offset=slope, vectorized=each) for each in (True, False))
    maps = pv.solve_rows(vectorized, rows, [0.4, 3]).drop_vars("wall_seconds")
    assert not alone and np.abs((maps.y_final - y) / maps.y_std).max() < 4
    xr.testing.assert_identical(pv.solve_rows(plain, rows, [0.4, 3]).drop_vars("wall_seconds"), maps)
    assert np.array_equal(pv.solve_rows(plain, rows[1, 2:3], [0.4, 3]).y_final[0], maps.y_final[1, 2])
    result = pv.solve(pv.Problem(vectorized, rows[1, 2]), [0.4, 3])
    assert maps.y_std[1, 2].values == pytest.approx(result.y_std, rel=1e-5)
    assert pv.solve_rows(vectorized, rows, y).y_final.values == pytest.approx(maps.y_final.values, rel=1e-7)


def test_labels_gaps_and_flat_rows(tmp_path, unsaved_figures):
    rows = xr.DataArray(easy((2, 3))[0], {"north": [5.0, 6.0]}, ("north", "status", "time"))
    rows[0, 0], rows[0, 1], rows[1, 1, :9] = 7.0, np.nan, np.nan
    model = pv.MatrixModel(decays, offset=slope, names=["slow", "fast"])
    maps = pv.solve_rows(model, rows, [0.4, 3])
    assert maps.status.dims == ("north", "status_axis") and maps.north.values.tolist() == [5, 6]
    assert maps.status.values.ravel().tolist() == ["empty"] * 2 + ["converged"] * 4
    result = pv.solve(pv.Problem(model, rows[1, 1], weights=np.isfinite(rows[1, 1])), [0.4, 3])
    assert maps.y_final[1, 1].sel(parameter="fast") == pytest.approx(result.y[1])
    maps.to_netcdf(tmp_path / "maps.nc")
    assert "fast" in pv.analysis.write_report(tmp_path / "maps.nc", tmp_path / "report").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("spoil", "keys"),
    [
        (lambda y: decays(y).astype(np.float32), {}),
        (lambda y: decays(y).round(9), {}),
        (lambda y: decays(y) * (1 + 0j), {}),
        (decays, {"L": "identity", "lam": 1e-3}),
        (decays, {"likelihood": "huber"}),
        (decays, {"schedule": "halving"}),
    ],
)
def test_what_the_stepping_cannot_vouch_for_is_solved_alone(spoil, keys, alone):
    rows = decays(np.array([[0.4, 3.0], [0.5, 2.5]])) @ [200, 100] + 0.1 * np.cos(T**3)
    maps = quietly(pv.solve_rows, pv.MatrixModel(spoil), rows, [0.3, 2], **keys)
    assert len(alone) == 2 and maps.y_final.values == pytest.approx(np.array([[0.4, 3], [0.5, 2.5]]), rel=0.02)


def test_a_row_that_fails_does_not_stop_the_others():
    counts = np.random.default_rng(0).poisson(decays(np.array([[0.4, 3.0]] * 3)) @ [2000, 1000]).astype(float)
    counts[1, 5] = -1
    with pytest.warns(pv.ConvergenceWarning, match="1 of 3 rows"):
        maps = pv.solve_rows(pv.MatrixModel(decays), counts, [0.3, 2], likelihood="poisson")
    assert maps.status.values.tolist() == ["converged", "failed", "converged"]
    assert "needs counts" in maps.messages[maps.message_number[1]].item()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"rows": T}, "table or a stack"),
        ({"y0": np.ones((5, 2))}, "y0 has shape"),
        ({"weights": np.ones(7)}, "weights has shape"),
        ({"lamda": 1}, "lamda"),
        ({"model": pv.MatrixModel(lambda y: np.ones((60, 2)) * y[0, 0], vectorized=True)}, "vectorized function"),
        ({"model": pv.MatrixModel(lambda y: np.ones((7, 2)))}, "has 7 rows"),
    ],
)
def test_bad_input_is_refused(change, words):
    with pytest.raises(pv.InputError, match=words):
        pv.solve_rows(**{"model": pv.MatrixModel(decays), "rows": easy((3,))[0], "y0": [0.3, 2]} | change)


@pytest.mark.parametrize("axis", [0, 1])
def test_vectorized_derivatives(axis):
    def slopes(y):
        return np.stack([-T[:, None] * decays(y) * unit for unit in np.eye(2)], axis)

    problem = pv.Problem(pv.MatrixModel(decays, slopes, vectorized=True), decays(np.array([0.4, 3.0])) @ [2, 1])
    assert pv.check_model(problem, [0.3, 2]) and pv.solve(problem, [0.3, 2]).y == pytest.approx([0.4, 3])


def test_a_study_whose_factory_reuses_a_buffer(tmp_path, monkeypatch):
    """Each row has its own times, in one array that the model reads."""
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", np.exp(-0.5 * np.outer(np.linspace(1, 2, 40), T)) + 1e-6 * np.cos(T**3))
    times = np.zeros(len(T))

    def make(b, index):
        times[:] = T * np.linspace(1, 2, 40)[index]
        return pv.Problem(pv.MatrixModel(lambda y: np.exp(-np.outer(times, y))), b)

    study = {"problem": {"factory": make, "rows": "rows.npy", "signal_axis": 1}, "solver": {"y0": 0.4}}
    assert pv.run_study(study, quiet=True, backend="numpy").y_final.values == pytest.approx(0.5, rel=1e-5)


def test_a_study_has_the_maps_of_solve_rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rows.npy", rows := made(decays, 40, 1.0))

    def make(b):
        return pv.Problem(pv.MatrixModel(lambda y: decays(y), vectorized=True), b)

    problem, output = {"factory": make, "rows": "rows.npy", "signal_axis": 1}, {"solution": True, "uncertainty": True}
    study = {"problem": problem, "solver": {"y0": [0.3, 2]}, "output": output}
    stored = quietly(pv.run_study, study, quiet=True, backend="numpy")
    maps = quietly(pv.solve_rows, make(T).model, rows, [0.3, 2])
    assert set(maps) == set(stored)
    for name in set(maps) - {"wall_seconds", "messages", "message_number"}:
        assert maps[name].dims == stored[name].dims
        np.testing.assert_array_equal(maps[name], stored[name], name)


def shared_out(comm):
    model, rows = pv.MatrixModel(decays), made(decays, 9, 1.0)
    alone, shared = (quietly(pv.solve_rows, model, rows, [0.3, 2], comm=each) for each in (None, comm))
    xr.testing.assert_identical(shared[["status", "y_final"]], alone[["status", "y_final"]])


def test_ranks_share_out_the_rows():
    on_ranks(2, shared_out)
