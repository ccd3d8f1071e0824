"""A study whose data are a table."""

import json

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import parvarpro as pv
from parvarpro.files.checksums import checksum

T = 0.5 * np.arange(80)
E = 0.01 + 0.1 * (T > 20)
Y = gaussian_filter1d(1.0 * (T % 13 > 7), 2) + E * np.random.default_rng(0).normal(size=80)
GAPPY = np.where(np.isin(np.arange(80), (5, 6, 50)), np.nan, Y)


def run(folder, header, columns, name=""):
    np.savetxt(folder / "a.csv", np.column_stack(columns), delimiter=",", header=header, comments="")
    (folder / "s.toml").write_text(
        f'[problem]\ndata = "a.csv{name}"\nlam = 2.0\n[solver]\ny0 = 2.0\ncriterion = "gcv"\nmax_iterations = 3\n'
        "[output]\nsolution = true\n"
    )
    return pv.run_study(folder / "s.toml", folder / "s.nc", overwrite=True, backend="numpy")


def identity(dataset):
    return next(iter(json.loads(dataset.attrs["input_checksums"]).values()))


@pytest.mark.filterwarnings("ignore")
def test_errors_and_gaps_become_weights(tmp_path, capsys):
    dataset = run(tmp_path, "error,flux,wavelength\nJy,Jy,nm", [E, GAPPY, T])
    assert "a.csv: axis 'wavelength (nm)', signal 'flux (Jy)', error 'error (Jy)'; 3 of" in capsys.readouterr().out
    problem = pv.Problem(pv.BlurModel(), GAPPY, "gradient", 2.0, weights=np.isfinite(GAPPY) / E)
    alone = pv.solve(problem, 2.0, criterion="gcv", max_iterations=3, backend="numpy")
    np.testing.assert_allclose(dataset.x, alone.x, atol=1e-6)
    np.testing.assert_array_equal(dataset.b, GAPPY)
    assert "missing-data" in dataset.warnings.item().split()


@pytest.mark.parametrize(
    ("header", "columns", "name", "suffix", "code"),
    [
        ("time,counts", [T, Y], "", "", None),
        ("time,counts,error", [T, Y, E], ":counts", ":counts", None),
        ("left,right", [Y[::-1], Y], "", "", "doubtful-data"),
        ("time,counts", [T + (T > 9), Y], "", "", "uneven-axis"),
        ("counts,time", [Y, T], "", ":signal=column1", None),
    ],
)
def test_only_numbers_that_were_wrong_change_a_cases_identity(tmp_path, header, columns, name, suffix, code):
    dataset = run(tmp_path, header, columns, name)
    np.testing.assert_array_equal(dataset.b, Y)
    assert identity(dataset) == checksum(tmp_path / "a.csv") + suffix
    assert {"doubtful-data", "uneven-axis"} & set(dataset.warnings.item().split()) == {code} - {None}


def test_two_signals_are_asked_about(tmp_path):
    with pytest.raises(pv.InputError, match=r"a\.csv:signal=left"):
        run(tmp_path, "time,left,right", [T, Y, Y[::-1]])


def test_the_remedy_for_nan_in_a_problem_works():
    with pytest.raises(pv.InputError, match=r"b\[5\].*weights=numpy.isfinite\(b\)"):
        pv.Problem(pv.BlurModel(), GAPPY)
    assert pv.Problem(pv.BlurModel(), GAPPY, weights=np.isfinite(GAPPY)).weights.sum() == 77
