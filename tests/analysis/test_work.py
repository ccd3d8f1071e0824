import numpy as np
import pytest

from parvarpro import ConvergenceWarning, InputError
from parvarpro.analysis import cheapest_settings, work_to_accuracy
from tests.analysis.synthetic import Y_STAR, end, study


def test_work_is_summed_up_to_the_step_that_reaches_the_accuracy():
    result = work_to_accuracy(study(), [5e-2, 2e-9, 1e-17]).sel(seed=0)
    np.testing.assert_array_equal(result.steps.sel(accuracy=5e-2), [2, 2, 2, 3, 2])
    np.testing.assert_array_equal(result.work.sel(accuracy=5e-2), [np.nan, 30, 60, 120, 300])
    assert result.reached.sel(accuracy=2e-9).values.tolist() == [True, False, False, True, True]
    assert not result.reached.sel(accuracy=1e-17).any()
    assert not result.decidable.sel(accuracy=1e-17).any()


def test_passing_the_minimizer_by_luck_does_not_count():
    dataset = study(seeds=1)
    dataset["y"].loc[0, "fixed", 5] = Y_STAR
    assert not work_to_accuracy(dataset, 1e-6).reached.sel(schedule="fixed")


@pytest.mark.parametrize(
    ("accuracy", "winner"), [(5e-2, "fixed"), (1e-4, "harmonic"), (2e-9, "halving"), (1e-17, None)]
)
def test_the_cheapest_schedule_depends_on_the_accuracy(accuracy, winner):
    result = cheapest_settings(study(), accuracy)
    assert result.best_schedule.item() == winner
    assert result.schedule[result.cheapest].values.tolist() == [winner] * bool(winner)


def test_failures_count_against_a_setting_and_pending_cases_do_not():
    dataset = study(seeds=11)
    end(dataset, "failed", 50, seed=[0, 1], schedule="halving")
    end(dataset, "pending", -1, seed=2, schedule="halving")
    assert cheapest_settings(dataset, 2e-9, share=0.9).best_schedule == "tight"
    lenient = cheapest_settings(dataset, 2e-9, share=0.8).sel(schedule="halving")
    assert (lenient.cheapest, lenient.share_reached, lenient.members, lenient.left_out) == (True, 0.8, 10, 1)


def test_the_first_tolerance_is_part_of_the_choice():
    dataset = study().expand_dims(eps0=[1e-4, 1e-3]).copy(deep=True)
    dataset["operator_products"].loc[{"eps0": 1e-4}] *= 2
    result = cheapest_settings(dataset, 2e-9)
    assert (result.best_schedule, result.best_eps0) == ("halving", 1e-3)


def test_a_runs_own_limit_comes_with_a_warning():
    with pytest.warns(ConvergenceWarning, match="own last iterate"):
        cheapest_settings(study(["fixed", "halving"]), 1e-6)


@pytest.mark.parametrize("arguments", [{"accuracy": 0}, {"accuracy": "fine"}, {"share": 90}, {"cost": "objective"}])
def test_bad_input_is_refused(arguments):
    with pytest.raises(InputError):
        cheapest_settings(study(), **{"accuracy": 1e-6, **arguments})
