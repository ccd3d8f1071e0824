import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support")

NEEDED_VARIABLES = {"reference": "PARVARPRO_REFERENCE_DATA", "slurm": "PARVARPRO_TEST_SLURM"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out slow tests, PETSc and further processes")


def pytest_collection_modifyitems(config, items):
    absent = [marker for marker, variable in NEEDED_VARIABLES.items() if not os.environ.get(variable)]
    absent = [*NEEDED_VARIABLES, "slow"] if config.getoption("--quick") else absent
    dropped = [item for item in items if any(item.get_closest_marker(marker) for marker in absent)]
    config.hook.pytest_deselected(items=dropped)
    items[:] = [item for item in items if item not in dropped]


@pytest.fixture(scope="session", autouse=True)
def quick_limits(request):
    """A test is skipped where it reaches for the command or for ranks, so that none has to be marked for that."""
    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("--quick"):
            patch.setattr("tests.support.Popen", lambda *_, **__: pytest.skip("starts a process"))
            # PETSc is hidden where it is installed too, so that the quick tests are the same everywhere.
            patch.setattr("parvarpro.parallel.petsc.find_spec", lambda name: None)
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Likewise where it reaches for PETSc."""
    try:
        return (yield)
    except Exception as error:
        if item.config.getoption("--quick") and "petsc4py" in str(error):
            pytest.skip("needs PETSc")
        raise


@pytest.fixture
def reference():
    return Path(os.environ["PARVARPRO_REFERENCE_DATA"])


@pytest.fixture
def no_bias():
    """For a test against the linearized problem, which knows nothing of the penalty's bias."""
    from tests.support import without_bias

    with without_bias():
        yield


@pytest.fixture
def unsaved_figures(monkeypatch):
    """For a test that reads only a report's words. Laying out and saving its figures is most of the work."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: None)


@pytest.fixture(params=["numpy", "petsc"])
def backend(request):
    if request.param == "petsc" and request.config.getoption("--quick"):
        pytest.skip("needs PETSc")
    return request.param
