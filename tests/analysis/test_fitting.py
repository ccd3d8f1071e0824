import numpy as np
import pytest
import xarray as xr

from parvarpro import InputError
from parvarpro.analysis import fit_rates
from tests.analysis.synthetic import K, sequences

TRIALS = 200


def spoiled(law, noise=0.0, floor=0.0, zeros=0.0):
    generator, shape = np.random.default_rng(7), (TRIALS, len(law))
    values = law * np.exp(noise * generator.standard_normal(shape))
    values = np.abs(values + floor * generator.standard_normal(shape))
    return sequences(np.where((generator.random(shape) < zeros) & (np.arange(len(law)) > 0), 0.0, values))


@pytest.mark.parametrize("rate", [0.05, 0.25, 0.5, 0.7, 0.9])
@pytest.mark.parametrize("floor", [0, 1e-16, 1e-13])
@pytest.mark.parametrize(("noise", "zeros"), [(0, 0), (0, 0.1), (0.05, 0), (0.05, 0.05)])
def test_geometric_rates_are_found_within_five_percent(rate, floor, noise, zeros):
    fits = fit_rates(spoiled(rate**K, noise, floor, zeros))
    assert (fits.regime == "geometric").all()
    assert (abs(fits.rate / rate - 1) < 0.05).mean() >= (0.99 if noise else 1)


@pytest.mark.parametrize("rate", [0.25, 0.5, 0.7, 0.85])
def test_geometric_rates_under_heavy_noise(rate):
    fits = fit_rates(spoiled(rate**K, noise=0.3, floor=1e-15, zeros=0.05))
    assert (fits.regime == "geometric").mean() >= 0.98
    assert (abs(fits.rate / rate - 1) < 0.05).mean() >= 0.95


@pytest.mark.parametrize("law", [0.02**K + 1e-4 * 0.5**K, np.minimum(1, 1e2 * 0.5**K), np.maximum(0.5**K, 1e-12)])
def test_the_transient_and_a_flat_floor_are_left_out(law):
    fit = fit_rates(sequences(law)).isel(trial=0)
    assert fit.regime == "geometric"
    assert float(fit.rate) == pytest.approx(0.5, rel=0.005)
    assert float(fit.r_squared) > 0.999
    assert fit.fit_start > 0 or fit.fit_end < 40


def test_a_staircase_has_the_rate_of_its_envelope():
    fit = fit_rates(sequences(0.5 ** (3 * (K // 3)))).isel(trial=0)
    assert fit.regime == "geometric"
    assert float(fit.rate) == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("exponent", [0.5, 1, 2, 4])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_algebraic_exponents_are_found_within_five_percent(exponent, noise):
    fits = fit_rates(spoiled(0.03**K + 1e-2 / (K + 1) ** exponent, noise, zeros=0.03))
    assert (fits.regime == "algebraic").all()
    assert (abs(fits.exponent / exponent - 1) < 0.05).mean() >= 0.99


@pytest.mark.parametrize("exponent", [1, 2, 3])
def test_a_noisy_power_law_is_not_called_geometric(exponent):
    fits = fit_rates(spoiled(0.03**K + 1e-2 / (K + 1) ** exponent, noise=0.3))
    assert (fits.regime == "algebraic").mean() >= 0.95
    assert float(fits.exponent.median()) == pytest.approx(exponent, rel=0.05)


def test_a_steep_power_law_is_algebraic():
    assert fit_rates(sequences(1 / (K + 1.0) ** 6)).regime == "algebraic"


@pytest.mark.parametrize(("rate", "level"), [(0.1, 1e-3), (0.5, 1e-4), (0.5, 1e-9)])
@pytest.mark.parametrize("noise", [0, 0.05, 0.3])
def test_plateaus(rate, level, noise):
    fits = fit_rates(spoiled(rate**K + level, noise, zeros=0.02))
    assert (fits.regime == "plateau").mean() >= 0.97
    assert float(fits.level.median()) == pytest.approx(level, rel=0.05)
    assert float(fits.rate.median()) == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("law", [1.1**K, 1e-8 * 1.3**K, 0.1**K + 1e-9 * 2.0**K, 10.0**K])
def test_growth_is_divergence(law):
    fits = fit_rates(spoiled(law, noise=0.05))
    assert (fits.regime == "diverged").all()
    assert (abs(fits.rate / (law[-1] / law[-2]) - 1) < 0.05).all()


@pytest.mark.parametrize("noise", [0.05, 0.3])
def test_a_level_that_creeps_up_within_its_noise_has_not_diverged(noise):
    assert (fit_rates(spoiled(0.1**K + 1e-3 * 1.003**K, noise)).regime == "plateau").all()


def test_overflow_is_divergence():
    assert fit_rates(sequences([1, 1e100, np.inf])).regime == "diverged"


@pytest.mark.parametrize("values", [[1], [1, 0.5, 0.25], [0] * 20, [np.nan] * 20, [1, 1e-3] + [0] * 20])
def test_too_few_points_give_no_rate(values):
    fit = fit_rates(sequences(values))
    assert fit.regime == "too_short"
    assert fit.rate.isnull().all()


def test_labels_and_a_given_floor_are_honoured():
    k = np.arange(0, 60, 2)
    errors = xr.DataArray(np.maximum(0.5**k, 1e-7)[:, None], {"iteration": k, "run": ["a"]}, ("iteration", "run"))
    assert fit_rates(errors).regime.sel(run="a") == "plateau"
    assert float(fit_rates(errors, floor=1e-6).rate.sel(run="a")) == pytest.approx(0.5)


@pytest.mark.parametrize("errors", [[1, 0.5], xr.DataArray([1.0, 0.5]), sequences([1, -0.5])])
def test_other_input_is_refused(errors):
    with pytest.raises(InputError):
        fit_rates(errors)
