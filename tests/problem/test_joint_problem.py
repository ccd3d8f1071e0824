"""Several datasets with parameters in common."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.linalg import aslinearoperator

import parvarpro as pv
from tests.all_unknowns import WAYS, Dataset, Reference, batch, decays, noise, spectrum, three_datasets

DATASETS = three_datasets()


@pytest.fixture(scope="module")
def reference():
    return Reference(*DATASETS)


def joined(datasets=DATASETS, **keywords):
    return pv.JointProblem([each.problem() for each in datasets], **keywords)


def test_the_result_has_each_datasets_arrays(reference, no_bias):
    seen = []
    result = pv.solve(joined(), reference.y0, callback=lambda iterate: seen.append(iterate.x))
    reference.check(result)
    assert result.parameter_names == ("slow", "fast", "own", "low", "high") == tuple(joined().names)
    assert result.objective == pytest.approx(reference.cost)
    assert result.degrees_of_freedom == pytest.approx(reference.freedom)
    named = dict(zip(result.parameter_names, result.y, strict=True))
    for each, x, early, fitted, residuals in zip(
        DATASETS, result.x, seen[0], result.fitted, result.residuals, strict=True
    ):
        np.testing.assert_allclose(fitted, each.fitted(np.array([named[name] for name in each.names]), x))
        np.testing.assert_allclose(residuals, each.b - fitted)
        assert early.shape == x.shape
    assert "x[0][1] = " in repr(result) == repr(pickle.loads(pickle.dumps(result)))


@pytest.mark.parametrize("way", WAYS[1:], ids=str)
def test_every_way(reference, way, backend):
    reference.check(pv.solve(joined(), reference.y0, backend=backend, **way), False)


@pytest.mark.parametrize("way", WAYS[::2], ids=str)
def test_datasets_of_every_form_and_very_different_scales(way):
    first, second = DATASETS[0], batch(weights=np.linspace(1, 2, 21))
    third = Dataset(lambda y: 1e4 * decays(25)(y), ["fast"], [4], np.array([1e-4]), offset=lambda y: np.full(25, y[0]))
    reference = Reference(first, second, third)
    operator = pv.MatrixModel(lambda y: aslinearoperator(first.matrix(y)), names=first.names)
    sensitive = pv.MatrixModel(
        third.matrix,
        offset=third.offset,
        names=third.names,
        sensitivity=lambda y, x: -np.linspace(0, 5, 25)[:, None] * third.matrix(y) * x,
    )
    problem = pv.JointProblem([first.problem(operator), second.problem(), third.problem(sensitive)])
    reference.check(pv.solve(problem, reference.y0, **way))
    assert pv.check_model(problem, reference.y0)


def test_priors_add_up_and_bounds_hold(no_bias):
    datasets = [replace(DATASETS[0], keywords={"prior": pv.QuadraticPrior([0.6, 4], [0.5, 0])}), *DATASETS[1:]]
    datasets[1] = replace(datasets[1], keywords={"prior": pv.QuadraticPrior([5, 0.9], [0.04, 1])})
    problem = joined(datasets, prior=pv.QuadraticPrior(4.1, [0, 0, 0, 9, 0]))

    def prior(y):
        return [0.5**0.5 * (y[0] - 0.6), 0.2 * (y[2] - 5), y[0] - 0.9, 3 * (y[3] - 4.1)]

    reference = Reference(*datasets, prior=prior)
    reference.check(pv.solve(problem, reference.y0))
    lower = np.where(np.arange(19) == 1, 4.15, -np.inf)
    bounded = Reference(*datasets, prior=prior, bounds=(lower, np.inf))
    result = pv.solve(problem, bounded.y0, bounds=(lower[:5], np.inf))
    bounded.check(result, False)
    assert result.y[1] == 4.15


@pytest.mark.slow
def test_each_dataset_keeps_its_bounds_on_x():
    real_x = spectrum(x=np.array([1.0, -0.05, 0.5]), keywords={"x_bounds": ([0, 0, 0], np.inf)})
    datasets = [DATASETS[1], real_x, batch(6, keywords={"x_bounds": (None, 2.2)})]
    lower, upper = np.full((2, 33), [[-np.inf], [np.inf]])
    lower[12:15], upper[15:] = 0, 2.2
    # Without its second line, the spectrum needs a prior to place it.
    reference = Reference(*datasets, bounds=(lower, upper), prior=lambda y: 100 * (y[4:5] - 9))
    for way in WAYS[::2]:
        result = pv.solve(joined(datasets, prior=pv.QuadraticPrior(9, 1e4 * np.eye(6)[4])), reference.y, **way)
        reference.check(result, False)
    assert result.x[1][1] == result.x_std[1][1] == 0 and result.x[2].max() == 2.2
    np.testing.assert_array_equal(result.x_std[2] == 0, result.x[2] == 2.2)


def test_absolute_weights_are_not_rescaled(reference, no_bias):
    result = pv.solve(pv.JointProblem([each.problem(absolute_weights=True) for each in DATASETS]), reference.y0)
    np.testing.assert_allclose(result.y_cov, reference.y_cov / reference.variance, rtol=1e-3)


@pytest.mark.slow
def test_counts_outliers_and_gaussian_noise_side_by_side():
    counts = Dataset(decays(40), ["slow", "fast"], [0.7, 4], np.array([300.0, 200]), keywords={"likelihood": "poisson"})
    counts.b = np.random.default_rng(0).poisson(counts.b).astype(float)
    absolute = {"absolute_weights": True}
    spoiled = replace(DATASETS[2], weights=np.full(31, 50.0), keywords={"likelihood": "huber", **absolute})
    spoiled.b[5] += 1 - 2j
    plain = replace(DATASETS[1], weights=np.full(23, 50.0), keywords=absolute)

    def loss(misfits):
        excess, robust, gaussian = misfits
        deviance = 2 * (excess - counts.b * np.log1p(excess / counts.b))
        clipped = np.clip(robust, -1.345, 1.345)
        return (
            np.sign(excess) * np.sqrt(deviance),
            np.sign(robust) * np.sqrt(clipped * (2 * robust - clipped)),
            gaussian,
        )

    reference = Reference(counts, spoiled, plain, loss=loss)
    result = pv.solve(joined([counts, spoiled, plain]), reference.y0)
    assert result.status == "converged" and result.objective == pytest.approx(reference.cost)
    np.testing.assert_allclose(result.y, reference.y, rtol=1e-5)
    np.testing.assert_allclose(result.y_cov.diagonal(), reference.y_cov.diagonal() / reference.variance, rtol=0.4)


def test_datasets_share_the_threshold_that_follows_the_residual():
    dataset = replace(DATASETS[0], x=2 + noise(0, (2, 2)) / 3, weights=None)
    dataset.b[[3, 20], [0, 1]] += 0.5
    model = dataset.problem().model
    one = pv.solve(dataset.problem(likelihood="huber"), dataset.y)
    both = pv.solve(pv.JointProblem([pv.Problem(model, b, likelihood="huber") for b in dataset.b.T]), dataset.y)
    assert both.huber_threshold == pytest.approx(one.huber_threshold, rel=1e-3)
    np.testing.assert_allclose([both.y, both.y_std], [one.y, one.y_std], rtol=1e-3)


def test_models_without_names_share_all_of_y():
    datasets = [DATASETS[0], batch()]
    reference = Reference(*datasets)
    reference.check(pv.solve(pv.JointProblem([each.problem(pv.MatrixModel(each.matrix)) for each in datasets]), [1, 3]))


@pytest.mark.parametrize(("lam", "criterion"), [(0.3, "residual"), ("gcv", "residual"), ("marginal", "marginal")])
def test_one_lam_for_all_is_that_of_the_columns_of_one_problem(lam, criterion):
    gaps = np.subtract.outer(np.arange(24), np.arange(0, 24, 3))
    model = pv.MatrixModel(lambda y: np.exp(-((gaps / y[0]) ** 2)))
    b = model.matrix([2.5]) @ noise(0, (8, 2)) + 0.05 * noise(1, (24, 2))
    one = pv.solve(pv.Problem(model, b, "gradient", lam), 2.2, criterion=criterion)
    both = pv.solve(
        pv.JointProblem([pv.Problem(model, each, "gradient") for each in b.T], lam), 2.2, criterion=criterion
    )
    np.testing.assert_allclose([both.y[0], both.lam, both.y_std[0]], [one.y[0], one.lam, one.y_std[0]], rtol=5e-3)


def test_total_variation_follows_each_datasets_own_x():
    blur = np.exp(-(np.subtract.outer(np.arange(30), np.arange(0, 30, 2)) ** 2) / 4)
    model, steps = pv.MatrixModel(lambda y: blur, names=[]), np.repeat([1.0, 3, -1], 5)
    penalties = [("tv", 0.2), ("gradient", 0.5), ("tv", 0.4)]
    problems = [
        pv.Problem(model, blur @ steps * (k + 1) + 0.1 * noise(k, 30), *each) for k, each in enumerate(penalties)
    ]
    for x, problem in zip(pv.solve(pv.JointProblem(problems), []).x, problems, strict=True):
        np.testing.assert_allclose(x, pv.solve(problem, []).x, atol=0.02)


@pytest.mark.slow
def test_two_signals_share_a_blur():
    scenes = [noise(seed, size).cumsum() for seed, size in enumerate((90, 140))]
    data = [gaussian_filter1d(each, 2.0) + 0.02 * noise(7, len(each)) for each in scenes]
    models = pv.BlurModel(), pv.BlurModel(boundary="unknown")
    problem = pv.JointProblem([pv.Problem(m, b, "gradient", 0.02) for m, b in zip(models, data, strict=True)])
    exact, iterated = (pv.solve(problem, 1.5, criterion="marginal", schedule=word) for word in ("exact", "adaptive"))
    assert exact.y == pytest.approx([2.0], rel=0.05) and iterated.y == pytest.approx(exact.y, rel=1e-4)
    assert [x.shape for x in exact.x] == [b.shape for b in data]


def test_settings_without_effect_name_their_dataset(reference):
    problems = [DATASETS[0].problem(L="gradient", truth=[2, 1]), *(each.problem() for each in DATASETS[1:])]
    with pytest.warns(pv.SettingWarning):
        first, second = pv.solve(pv.JointProblem(problems), reference.y0).warnings
    assert (first.key, second.key) == ("L", "truth") and "dataset 0" in first.message


def test_a_start_that_cannot_be_evaluated_names_the_dataset():
    with pytest.warns(pv.ConvergenceWarning, match="dataset 1"):
        result = pv.solve(joined(), [1, 4, -1e4, 4, 9])
    assert result.status == "failed" and [each.shape for each in result.fitted] == [each.b.shape for each in DATASETS]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda d: pv.JointProblem([]), "at least one"),
        (lambda d: pv.JointProblem(d.problem()), "list of Problems"),
        (lambda d: pv.JointProblem([d.problem(), d.b]), "Dataset 1 is a ndarray"),
        (lambda d: pv.JointProblem([joined()]), "itself a JointProblem"),
        (lambda d: pv.JointProblem([d.problem(), d.problem(pv.MatrixModel(d.matrix))]), "dataset 1 has no names"),
        (lambda d: pv.JointProblem([d.problem(lam="gcv")]), 'JointProblem.*lam="gcv"'),
        (lambda d: pv.JointProblem([d.problem(lam=0.1)], 0.2), "one of the two"),
        (lambda d: pv.solve(pv.JointProblem([d.problem(), d.problem(absolute_weights=True)]), d.y), "not in dataset 0"),
        (lambda d: pv.solve(joined(), [1, 2]), "slow, fast, own, low, high"),
        (lambda d: pv.solve(pv.JointProblem([d.problem(L=np.eye(3), lam=1)]), d.y), "In dataset 0: L has shape"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(pv.InputError, match=message):
        attempt(DATASETS[0])
