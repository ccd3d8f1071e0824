import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support")

NEEDED_VARIABLES = {"reference": "PARVARPRO_REFERENCE_DATA", "slurm": "PARVARPRO_TEST_SLURM"}


def pytest_collection_modifyitems(config, items):
    absent = [marker for marker, variable in NEEDED_VARIABLES.items() if not os.environ.get(variable)]
    dropped = [item for item in items if any(item.get_closest_marker(marker) for marker in absent)]
    config.hook.pytest_deselected(items=dropped)
    items[:] = [item for item in items if item not in dropped]


@pytest.fixture
def reference():
    return Path(os.environ["PARVARPRO_REFERENCE_DATA"])


@pytest.fixture(params=["numpy", "petsc"])
def backend(request):
    return request.param
