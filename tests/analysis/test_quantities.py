"""Recorded quantities as the error and the cost, growth with size, and what the report makes of them."""

import csv

import numpy as np
import pytest

import parvarpro as pv
from parvarpro import analysis
from tests.analysis import synthetic
from tests.analysis.synthetic import K
from tests.support import in_process

SIDES = np.array([8, 16, 32, 64])


def with_records():
    """The error falls by 0.6 a step from 1, and a step costs 7 solves after 5 at the start."""
    dataset = synthetic.study(["halving", "tight"], seeds=2)
    dataset["misfit"] = dataset.objective * 0 - 0.6**K
    dataset["solves"] = dataset.objective * 0 + 5 + 7 * K
    return dataset.assign_attrs(recorded="misfit solves")


def table(folder, name):
    with (folder / f"{name}.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_a_recorded_error_and_cost():
    dataset = with_records()
    assert analysis.convergence_rates(dataset, error="misfit").rate.values == pytest.approx(0.6)
    work = analysis.work_to_accuracy(dataset, 1e-2, error="misfit", cost="solves")
    assert (work.steps == 10).all() and (work.work == 75).all()
    assert analysis.cheapest_settings(dataset, 1e-6, cost="solves").best_schedule.item() == "tight"
    assert analysis.cheapest_settings(dataset, 1e-6).best_schedule.item() == "halving"


def test_a_quantity_that_cannot_serve_is_refused():
    dataset = with_records()
    with pytest.raises(pv.InputError, match=r"'lost' is not among the errors .*misfit, solves"):
        analysis.convergence_rates(dataset, error="lost")
    with pytest.raises(pv.InputError, match="must be a running total"):
        analysis.work_to_accuracy(dataset.assign(solves=-dataset.solves), 1e-2, cost="solves")


def test_the_command_reports_on_them(tmp_path, unsaved_figures):
    with_records().to_netcdf(tmp_path / "own.nc")
    in_process("report", "own.nc", "--error", "misfit", "--cost", "solves", cwd=tmp_path)
    rows = table(tmp_path / "own-report", "work-table")
    assert [float(row["to 0.1"]) for row in rows] == [5 + 7 * 5] * 2
    assert "lost" in in_process("report", "own.nc", "--cost", "lost", cwd=tmp_path, expect=2).stderr


def test_growth_is_the_power_law_of_the_totals(tmp_path, unsaved_figures):
    dataset = synthetic.study(["halving", "tight"], seeds=3).expand_dims(arg_side=SIDES).copy(deep=True)
    dataset["operator_products"] *= dataset.arg_side**1.5
    synthetic.end(dataset, "max_iterations", 3, arg_side=64, seed=0)
    growth = analysis.fit_growth(dataset, over="seed")
    products = growth.sel(quantity="operator_products")
    assert products.exponent.values == pytest.approx(1.5)
    assert products.factor.values == pytest.approx([30 * len(K), 100 * len(K)])
    assert growth.exponent.sel(quantity="steps").values == pytest.approx(0, abs=1e-12)
    assert analysis.fit_growth(dataset, "side").sizes["seed"] == 3
    analysis.write_report(dataset, tmp_path)
    assert [float(row["p: products with M or Mᵀ"]) for row in table(tmp_path, "growth-table")] == [1.5, 1.5]
    with pytest.raises(pv.InputError, match="No size is swept"):
        analysis.fit_growth(synthetic.study())


def test_the_standard_error_of_an_exponent():
    dataset = synthetic.study(["halving"], seeds=1).expand_dims(size=SIDES).copy(deep=True)
    factors = SIDES * np.array([1.0, 1.3, 0.8, 1.1])
    dataset["operator_products"] *= dataset["size"].copy(data=factors)
    (slope, _), covariance = np.polyfit(np.log(SIDES), np.log(factors), 1, cov=True)
    found = analysis.fit_growth(dataset).sel(quantity="operator_products")
    assert (found.exponent.item(), found.exponent_error.item()) == pytest.approx((slope, covariance[0, 0] ** 0.5))


def test_the_report_tells_where_a_schedule_was_tightened(tmp_path, unsaved_figures):
    dataset = synthetic.study(["exact", "fixed"], seeds=2)
    dataset["tolerance"] = (dataset.objective * 0 + np.where(K < 4, 1e-3, 1e-6)).where(dataset.schedule == "fixed")
    page = analysis.write_report(dataset, tmp_path).read_text(encoding="utf-8")
    (row,) = table(tmp_path, "tolerances-table")
    assert [float(row[name]) for name in ("first ε", "last ε", "tightened", "from k")] == [1e-3, 1e-6, 2, 4]
    assert "not that of the schedule alone" in page


def bounded_field():
    """Twelve unknowns on a grid in metres, each seen through a decay."""
    t, truth = np.linspace(0, 3, 20), np.arange(12.0)
    model = pv.MatrixModel(lambda y: np.kron(np.exp(-y[0] * t)[:, None], np.eye(12)))
    b = np.kron(np.exp(-t), truth) + np.random.default_rng(0).normal(0, 0.01, 240)
    coords = {"north": [10.0, 20.0, 30.0], "east": [1.0, 2.0, 3.0, 4.0]}
    return pv.Problem(model, b, x_coords=coords, x_bounds=(0, None)), [0.8]


def test_the_report_draws_a_field_and_sees_a_factorys_bounds(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda figure, *_, **__: drawn.extend(figure.axes))
    sweep, output = {"schedule": ["exact", "halving"]}, {"solution": True}
    study = {"problem": {"factory": bounded_field}, "sweep": sweep, "output": output}
    dataset = pv.run_study(study, tmp_path / "field.nc", backend="numpy", quiet=True)
    assert dataset.conditions.values.tolist() == ["x_bounds"] * 2
    assert "because of x_bounds" in analysis.write_report(dataset, tmp_path / "report").read_text(encoding="utf-8")
    fields = [axes for axes in drawn if axes.get_xlabel() == "east"]
    assert fields and all(axes.get_xlim() == (0.5, 4.5) and sorted(axes.get_ylim()) == [5, 35] for axes in fields)
