import tempfile
from pathlib import Path

import pytest

from tests.study.slurm.cluster import Cluster
from tests.study.slurm.stand_ins import StandIns


@pytest.fixture(scope="session")
def cluster():
    # Not under pytest's folder, whose path can be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True) as folder:
        cluster = Cluster(Path(folder))
        try:
            cluster.start()
            yield cluster
        finally:
            cluster.stop()


@pytest.fixture
def stand_ins(tmp_path):
    return StandIns(tmp_path)
