"""Warnings as data, and the rule that a setting is used or its user is told."""

import pickle
import re
import warnings

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import parvarpro as pv
from parvarpro import notices
from parvarpro.migrations import recovered_codes
from parvarpro.notices import CODES
from tests.imaging.scenes import observed, steps
from tests.support import ROOT, unpickled

T = np.linspace(0, 5, 40)
DECAY, DECAYED = pv.MatrixModel(lambda y: np.exp(-np.outer(T, y))), 2 * np.exp(-0.5 * T) + 0.01 * np.cos(9 * T)
B, TRUTH = observed(steps(96), 2.0, 0.02)


def blur(L="gradient", lam=0.1, model=None, **keys):
    return pv.Problem(pv.BlurModel(**model or {}), B, L, lam, **keys)


def decay(*arguments, **keys):
    return pv.Problem(DECAY, DECAYED, *arguments, **keys)


def solved(problem, y0=1.5, **keys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = pv.solve(problem, y0, **keys)
    return result, caught


def walled(y):
    return np.exp(-np.outer(T, y)) * (1 if y[0] > 1.2 else np.nan)


TROUBLES = {
    "bad-start": (pv.Problem(pv.MatrixModel(walled), DECAYED), {"y0": 1.0}),
    "model-failure": (pv.Problem(pv.MatrixModel(walled), DECAYED), {"step": "full"}),
    "stalled": (pv.Problem(pv.MatrixModel(DECAY.matrix, lambda y: [T[:, None] * DECAY.matrix(y)]), DECAYED), {}),
    "max-iterations": (decay(), {"max_iterations": 1}),
    "degenerate-model": (blur(), {"criterion": "residual"}),
    "unidentified": (pv.Problem(pv.MatrixModel(lambda y: np.exp(-T * y[0])), DECAYED), {"y0": [1.0, 1.0]}),
    "biased-criterion": (blur(), {"bounds": (1.4, 3), "step": "full"}),
    "depends-on-lam": (blur(lam=1.0), {"criterion": "marginal"}),
    "loose-solve": (blur(), {"schedule": "fixed", "eps0_kappa": 50, "max_iterations": 0, "preconditioner": "none"}),
    "psf-wrapped": (blur(model={"psf": [6, 3, 1, 0, 0, 0, 3, 0, 1]}), {"y0": []}),
    "unfinished-solves": (
        blur(),
        {"schedule": "tight", "max_iterations": 0, "preconditioner": "none", "inner_max_iterations": 2},
    ),
}


@pytest.mark.parametrize("code", TROUBLES)
def test_a_trouble_has_a_code_a_message_and_a_remedy(code):
    result, caught = solved(TROUBLES[code][0], **TROUBLES[code][1])
    (notice,) = (each for each in result.warnings if each.code == code)
    assert notice.message and notice.remedy and notice.message in result.message and notice.remedy in result.message
    assert [each.category for each in caught] == [pv.ConvergenceWarning] and caught[0].filename == __file__
    assert code == "psf-wrapped" or code in recovered_codes(result.status, result.message).split()
    assert pickle.loads(pickle.dumps(result)).warnings == result.warnings


@pytest.mark.parametrize(
    ("psf", "keys"), [([1, 2, 1], {"y0": []}), ("gaussian", {"y0": 2.0, "bounds": (2.0, 2.0)})], ids=["no y", "fixed y"]
)
def test_converging_without_a_y_to_find_vouches_for_no_loose_x(psf, keys):
    def codes(schedule):
        result = solved(blur(model={"psf": psf}), schedule=schedule, preconditioner="none", **keys)[0]
        return [each.code for each in result.warnings]

    assert codes(lambda k, eps0: 50 * eps0) == ["loose-solve"] and codes(lambda k, eps0: eps0) == []


def test_a_name_that_reads_like_a_warning_is_none():
    model = pv.MatrixModel(DECAY.matrix, names=["Warning: the blur collapsed"])
    result, caught = solved(pv.Problem(model, DECAYED), bounds=(1, 2))
    assert "Warning:" in result.message and result.warnings == caught == []


def test_the_list_of_codes_is_that_of_the_source():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "parvarpro").rglob("*.py"))
    written = set(re.findall(r'Notice\(\s*"([\w-]+)"', source))
    named = {getattr(notices, name) for name in re.findall(r"Notice\(\s*([A-Z_]+),", source)}
    assert written | named == {*CODES} - {"exception", "unclassified", "unscaled-columns"}


def test_a_result_that_an_earlier_release_pickled_loads():
    result = unpickled("half-done")
    assert isinstance(result, pv.Result) and "rate = 0.49280078 ± 0.0026" in repr(result)
    assert result.history.y[-1] == result.y and [each.code for each in result.warnings] == ["max-iterations"]


BLIND, MEASURED = {"criterion": "marginal"}, {"psf": [1, 2, 1]}
IN_VAIN = [
    ("L", decay("identity", 0), {}),
    ("L", decay(np.eye(1), 0), {}),
    ("L", blur("tv", 0), {}),
    ("lam", decay("none", 0.1), {}),
    ("lam", blur("none", "gcv"), {}),
    ("noise_level", blur(noise_level=0.02), {}),
    ("tv_smoothing", blur(tv_smoothing=0.1), {}),
    ("slope", blur(slope=3), {}),
    ("margin", blur(model={"margin": 4}), {}),
    ("psf_radius", blur(model={"psf_radius": 9}), {}),
    ("psf_names", blur(model={"psf_names": ["width"]}), {}),
    ("operator", blur("power-law", model={"operator": "sparse"}), {}),
    ("bounds", blur(model=MEASURED), {"y0": [], "bounds": (0, 1)}),
    ("prior", blur(model=MEASURED, prior=pv.QuadraticPrior(1.0)), {"y0": []}),
    ("eps0", decay(), {"eps0": 1e-3}),
    ("inner_solver", decay(), {"inner_solver": "cgls"}),
    ("preconditioner", decay(), {"preconditioner": "jacobi"}),
    ("preconditioner", decay(), {"preconditioner": lambda y, lam: np.ones(1)}),
    ("warm_start", decay(), {"warm_start": False}),
    ("inner_max_iterations", decay(), {"inner_max_iterations": 5, "schedule": "exact"}),
    ("eps0", decay(), {"eps0": 1e-3, "schedule": "tight"}),
    ("eps0_kappa", decay(), {"eps0": 1e-3, "eps0_kappa": 0.5, "schedule": "fixed"}),
    ("eps_factor", decay(), {"eps_factor": 0.2, "schedule": "adaptive"}),
    ("eps_factor", decay(), {"eps_factor": 0.2, "schedule": lambda k, eps0: eps0}),
    ("jacobian_tolerance", decay(), {"jacobian_tolerance": 1e-3, "jacobian": "ruano", "schedule": "fixed"}),
    ("jacobian", blur(), {"jacobian": "kaufman", **BLIND}),
    ("xtol", blur(), {"xtol": 1e-8, **BLIND}),
    ("schedule", blur(), {"schedule": "halving", **BLIND}),
    ("eps0_kappa", blur(), {"eps0_kappa": 0.5, "schedule": "exact", **BLIND}),
]
USED = [
    (decay("identity", 0.1), {"xtol": 1e-8, "jacobian": "kaufman", "eps0": "auto", "preconditioner": "auto"}),
    (decay("none"), {"schedule": "halving", "eps_factor": 0.2, "eps0_kappa": 0.5, "inner_solver": "lsmr"}),
    (blur("tv", "discrepancy", noise_level=0.02, tv_smoothing=0.1), {}),
    (blur("power-law", slope=3, model={"boundary": "unknown", "margin": 4}), {"xtol": 1e-3, **BLIND}),
    (blur(model={"psf": "moffat", "psf_radius": 9}), {"y0": [3, 3]}),
    (blur(), {"schedule": "halving", "eps0": 1e-3, "xtol": 0, **BLIND}),
    (blur(), {"schedule": "adaptive", **BLIND}),
]


@pytest.mark.parametrize(("key", "problem", "keys"), IN_VAIN, ids=[each[0] for each in IN_VAIN])
def test_a_setting_without_effect_is_named(key, problem, keys):
    result, caught = solved(problem, max_iterations=1, **keys)
    (notice,) = (each for each in result.warnings if each.code == "unused-setting")
    assert notice.message.startswith(f"{key} has no effect") and f"Note: {notice}" in result.message
    assert [str(each.message) for each in caught if each.category is pv.SettingWarning] == [str(notice)]


@pytest.mark.parametrize(("problem", "keys"), USED)
def test_a_setting_with_effect_is_not(problem, keys):
    assert "unused-setting" not in [each.code for each in solved(problem, max_iterations=1, **keys)[0].warnings]


def test_a_setting_without_effect_is_no_doubt():
    result, caught = solved(decay(), eps0=1e-3)
    assert result.success and [each.category for each in caught] == [pv.SettingWarning]


@pytest.mark.parametrize("criterion", ["marginal", "gcv"])
def test_a_given_eps0_governs_x_and_leaves_the_criterion_exact(criterion):
    b = gaussian_filter1d(TRUTH, 2.0, mode="constant") + 0.005 * np.random.default_rng(0).standard_normal(len(TRUTH))
    problem = pv.Problem(pv.BlurModel(boundary="zero"), b, "gradient", 0.05)
    keys = {"criterion": criterion, "backend": "numpy", "xtol": 1e-4}
    exact = solved(problem, schedule="exact", **keys)[0]
    loose = solved(problem, schedule="fixed", eps0=1e-3, preconditioner="none", **keys)[0]
    assert loose.history.tolerance[0] == 1e-3 and 1e-5 < loose.history.ratio[0] < 1e-3
    assert loose.history.criterion_value[0] == pytest.approx(exact.history.criterion_value[0].item(), abs=1e-6)
    assert loose.status == "converged" and loose.y == pytest.approx(exact.y, rel=3e-4)
