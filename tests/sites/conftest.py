import os
import tempfile
from pathlib import Path

import pytest

from tests.sites.hosts import Hosts, obstacle


@pytest.fixture(scope="module")
def hosts():
    if reason := obstacle():
        (pytest.fail if os.environ.get("PARVARPRO_REQUIRE_HOSTS") else pytest.skip)(reason)
    # Not under pytest's folder, whose path can be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="hosts-") as folder, Hosts(Path(folder)) as made:
        yield made
