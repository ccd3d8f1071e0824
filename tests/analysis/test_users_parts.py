"""Datasets with a user's schedules, with an `eps_factor`, or without parameters."""

import json

import matplotlib.style
import numpy as np
import pytest
import xarray as xr

import parvarpro as pv
from parvarpro import analysis
from parvarpro.analysis.report import costs, curves, findings, sweeps, tables
from parvarpro.analysis.report.drawing import COLOURS, GREY, STYLE
from parvarpro.analysis.report.survey import Survey
from tests.analysis.synthetic import USERS_SCHEDULES, end, study, study_of_users_parts
from tests.support import parvarpro, write_study

KNOWN_BLUR = """
import numpy as np
import parvarpro as pv

def make(seed):
    t = np.arange(40.0)
    A = np.exp(-((t[:, None] - t) ** 2) / 8) / 5
    b = A @ (abs(t - 20) < 8) + 0.01 * np.random.default_rng(seed).normal(size=40)
    return pv.Problem(pv.MatrixModel(lambda y: A), b, lam=0.05)
"""


def sentences(dataset):
    return " ".join(findings.findings(Survey(dataset)))


def test_each_users_schedule_has_one_look_and_one_name_in_every_figure():
    survey, looks = Survey(study_of_users_parts()), {}
    with matplotlib.style.context(["default", STYLE]):
        for part in (curves.convergence, curves.gap, curves.iterates, sweeps.effects, costs.work):
            figure = next(part(survey)).figure
            names = {text.get_text() for text in figure.legends[0].get_texts() if ".py:" in text.get_text()}
            assert len(names) == len(USERS_SCHEDULES)
            for line in (line for axes in figure.axes for line in axes.lines if line.get_label() in names):
                looks.setdefault(line.get_label(), set()).add((line.get_color(), line.get_marker()))
        ticks = next(sweeps.effects(survey)).figure.axes[0].get_xticklabels()
    colours, markers = zip(*(look for (look,) in looks.values()), strict=True)
    assert len(set(colours) - {GREY, *COLOURS.values()}) == len(set(markers)) == len(USERS_SCHEDULES)
    assert len({tick.get_text() for tick in ticks}) == 3


@pytest.mark.slow
def test_users_names_stay_whole_in_the_page_and_out_of_file_names(tmp_path, unsaved_figures):
    text = analysis.write_report(study_of_users_parts(), tmp_path).read_text(encoding="utf-8")
    assert all(f"With {name}, the median error" in text for name in USERS_SCHEDULES)
    assert all(path.is_file() and ".py" not in path.name for path in tmp_path.iterdir())


def test_the_premise_is_not_claimed_for_a_users_schedule():
    dataset = study(["exact", "halving"]).assign_coords(schedule=["exact", "halving.py:halving"])
    result = analysis.check_theorem(dataset)
    assert result.held.all() and not result.tolerance_halves.any()
    assert "theorem" not in sentences(dataset)
    beside = study(["exact", "halving", "halving"]).assign_coords(schedule=["exact", "halving", "halving.py:halving"])
    assert "halves each step. That is not checked for halving.py:halving." in sentences(beside)


@pytest.mark.parametrize(("factor", "halves"), [(None, True), (0.25, True), (0.5, True), (0.51, False)])
def test_a_fixed_eps_factor_decides_the_premise(factor, halves):
    dataset = study().assign_attrs(settings=json.dumps({"eps_factor": factor} if factor else {}))
    assert analysis.check_theorem(dataset).tolerance_halves[0].values.tolist() == [False, False, False, halves, False]
    text = sentences(dataset)
    assert ("That fails for halving at eps_factor = 0.51." in text) != halves
    assert ("With halving, " in text) == (factor in (None, 0.5))
    assert ("eps_factor" in Survey(dataset).scope) == (factor not in (None, 0.5))


def test_a_swept_eps_factor_is_an_inner_key_and_a_choice():
    dataset = study(["exact", "halving"]).expand_dims(eps_factor=[0.25, 0.5, 0.9]).copy(deep=True)
    dataset["operator_products"].loc[{"eps_factor": 0.9}] /= 2
    end(dataset, "pending", -1, schedule="exact", eps_factor=0.9)
    assert (analysis.distances(dataset).reference.sel(schedule="halving") == "exact").all()
    best = analysis.cheapest_settings(dataset, 1e-6)
    assert (best.best_schedule, best.best_eps_factor) == ("halving", 0.9)
    text = sentences(dataset)
    assert "12 of 12 with halving at eps_factor = 0.25 to 0.5" in text
    assert "That fails for halving at eps_factor = 0.9." in text
    assert "is halving and eps_factor = 0.9" in text
    assert next(tables.theorem(Survey(dataset))).columns["runs that halve ε"].tolist() == [0, 6, 0, 6, 0, 0]
    with pytest.warns(pv.ConvergenceWarning, match="own last iterate"):
        assert not analysis.check_theorem(dataset.sel(eps_factor=0.9)).tolerance_halves.any()


def test_a_sampled_eps_factor_has_one_median_but_two_verdicts():
    dataset = study(["exact", "halving"]).expand_dims(sample=2).assign_coords(eps_factor=("sample", [0.3, 0.8]))
    text = sentences(dataset)
    assert text.count("With halving") == text.count("With halving at eps_factor = 0.3 to 0.8,") == 1
    assert "That fails for halving at eps_factor = 0.8." in text


@pytest.fixture(scope="module")
def known_blur(tmp_path_factory):
    folder = tmp_path_factory.mktemp("known")
    (folder / "model.py").write_text(KNOWN_BLUR)
    path = write_study(
        folder / "s.toml",
        problem={"factory": "model.py:make"},
        solver={"y0": []},
        sweep={"seed": [0, 1], "schedule": ["exact", "halving"]},
        output={"solution": True, "diagnostics": True, "uncertainty": True},
    )
    assert pv.run_study(path, folder / "s.nc").sizes["parameter"] == 0
    return folder / "s.nc"


def test_without_parameters_nothing_is_said_of_y_and_the_runs_still_count(known_blur):
    dataset = xr.load_dataset(known_blur)
    assert (analysis.distances(dataset).reference == "none").all()
    for over in (None, "seed"):
        assert (analysis.convergence_rates(dataset, over).regime == "none").all()
    assert not analysis.check_theorem(dataset).checked.any()
    assert analysis.check_bounds(dataset).held.sel(schedule="halving", bound="x").all()
    assert not analysis.work_to_accuracy(dataset, 1e-3).reached.any()
    assert analysis.cheapest_settings(dataset, 1e-3).best_schedule.item() is None
    assert (analysis.find_basins(dataset).basin == -1).all()
    summary = analysis.ensemble_statistics(dataset, "objective")
    np.testing.assert_allclose(summary.estimate, dataset.objective.median("seed"))


def test_without_parameters_the_report_shows_the_solutions(known_blur, tmp_path):
    assert not parvarpro("report", known_blur, "-o", tmp_path).stderr
    text = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert "The model has no parameters" in text and "leave out" not in text.partition("<nav>")[0]
    assert {path.stem for path in tmp_path.iterdir()} >= {"reconstructions", "results", "times"}
    assert "error in y" not in text
    analysis.write_report(xr.load_dataset(known_blur).isel(seed=0, schedule=0), tmp_path)
    assert (tmp_path / "reconstructions.png").exists()


@pytest.mark.slow
def test_a_measured_psf_beside_a_fitted_one(tmp_path):
    dataset = study(["exact", "halving"]).expand_dims(psf=["measured/psf.npy", "gaussian"]).copy(deep=True)
    end(dataset, "converged", 0, psf="measured/psf.npy")
    dataset["y"].loc[{"psf": "measured/psf.npy"}] = np.nan
    best = analysis.cheapest_settings(dataset, 1e-6).sel(schedule="halving")
    assert (best.cheapest, best.members, best.left_out, best.undecidable) == (True, 6, 6, 0)
    text = analysis.write_report(dataset, tmp_path).read_text(encoding="utf-8")
    assert "In 12 cases the model has no parameters" in text
    assert "by a factor of 0.3 per step." in text and "Shown at psf = gaussian" in text
