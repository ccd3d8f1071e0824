"""The centre alone is found to a hundredth of a pixel, unless the user asks for more."""

import numpy as np
import pytest

import parvarpro as pv
from parvarpro.tomography.geometry import Scan
from parvarpro.tomography.model import surveyed
from tests.support import on_ranks
from tests.tomography.scans import chords, half_turn, sinogram

ANGLES, CENTRE = half_turn(40), 21.3
DATA = chords(ANGLES, 48, CENTRE, 18)


def scan(lam, data=DATA, **keys):
    return pv.Problem(pv.TomographyModel(ANGLES, **keys), data, "gradient", lam)


@pytest.mark.parametrize(("lam", "start"), [(2.0, None), (2.0, CENTRE + 1.5), ("marginal", None)])
def test_the_early_end_is_near_the_minimum(lam, start):
    early, full = (pv.solve(scan(lam, centre=start), None, **keys) for keys in ({}, {"xtol": 1e-5}))
    assert early.status == "converged" and early.plan.stop and not full.plan.stop
    assert abs(early.y[0] - full.y[0]) < 0.015 and early.y_std[0] >= 0.01
    assert early.lam == pytest.approx(full.lam, rel=0.1)
    assert early.history.operator_products.sum() < full.history.operator_products.sum()
    known = pv.solve(scan(early.lam, unknown=[], centre=early.y[0]), None, schedule="tight")
    assert np.linalg.norm(early.x - known.x) < 1e-3 * np.linalg.norm(known.x)


@pytest.mark.filterwarnings("ignore::parvarpro.ConvergenceWarning")
@pytest.mark.parametrize("keys", [{"schedule": "halving"}, {"step": "full"}, {"eps0": 1e-3}])
def test_a_stated_method_keeps_its_own_end(keys):
    assert pv.solve(scan(2.0), None, max_iterations=0, **keys).plan.stop is None


def test_a_biased_centre_is_still_doubted():
    angles = 2 * half_turn(60)
    problem = pv.Problem(pv.TomographyModel(angles), chords(angles, 40, 3.57, 24.4, 2), "gradient", 20.0)
    with pytest.warns(pv.ConvergenceWarning):
        result = pv.solve(problem, None)
    assert result.plan.stop and "biased-criterion" in [notice.code for notice in result.warnings]


def test_the_centres_of_mass_refine_the_start_only_if_they_agree():
    def start(data):
        return surveyed(Scan.of(scan(1.0).model._settings, data.shape), data, None).start

    whole = sinogram(24, ANGLES, CENTRE, 48)
    assert start(whole) == pytest.approx(CENTRE, abs=0.002)
    assert start(whole + 3 * whole.max()) in (21.0, 21.5)


def on_two(comm):
    shared, alone = (pv.solve(scan(2.0), None, comm=each) for each in (comm, None))
    assert abs(shared.y[0] - alone.y[0]) < 0.01 and shared.plan.stop


def test_two_ranks_end_where_one_does():
    on_ranks(2, on_two, timeout=120)
