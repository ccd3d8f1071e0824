"""Windows, filters and files on blocks, against NumPy on the whole array and against PETSc's DMDA."""

import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from parvarpro.linalg.differences import difference_symbol
from parvarpro.linalg.filters import near_filter, whole_filter
from parvarpro.linalg.grid import Grid, block_counts
from parvarpro.parallel import petsc, shared_file
from parvarpro.parallel.group import Group
from tests.linalg.grids import assembled, own, uneven_grid, whole
from tests.support import on_ranks

MODES = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric", "mirror": "reflect"}


@pytest.mark.parametrize(
    ("shape", "ranks", "counts"),
    [
        ((512, 512), 2, (2, 1)),
        ((512, 512), 36, (6, 6)),
        ((512, 512), 7, (7, 1)),
        ((64, 4096), 8, (1, 8)),
        ((96, 96, 96), 27, (3, 3, 3)),
        ((100,), 12, (12,)),
    ],
)
def test_blocks_are_near_cubes(shape, ranks, counts):
    assert block_counts(shape, ranks) == counts


def check_windows(comm):
    """Some halos reach several times round the array."""
    group, rng = Group(comm), np.random.default_rng(0)
    for shape in ((13,), (7, 9), (5, 4, 6)):
        for boundary, mode in MODES.items():
            grid, array = uneven_grid(group, shape, rng, False), rng.standard_normal(shape)
            reach = rng.integers(0, 2 * min(shape) + 3, len(shape)).tolist()
            window = grid.window(grid.spans(reach), boundary)
            box = tuple(slice(part.start, part.stop + 2 * far) for part, far in zip(grid.box, reach, strict=True))
            found = window.read(own(grid, array))
            np.testing.assert_array_equal(
                found.ravel(), np.pad(array, [(far, far) for far in reach], mode)[box].ravel()
            )
            window.fold(found, folded := np.empty(grid.count))
            assert group.dot(folded, own(grid, array)) == pytest.approx(group.sum(np.sum(found**2)))
    group.release()


def test_windows():
    check_windows(None)


def check_numbering(comm):
    for shape in ((9, 11), (6, 7, 8)):
        grid = Grid.in_blocks(Group(comm), shape)
        counts = [len(each) - 1 for each in grid.cuts]
        da = petsc.module().DMDA().create(shape[::-1], proc_sizes=counts[::-1], comm=comm)
        assert da.getRanges()[::-1] == tuple((part.start, part.stop) for part in grid.box)
        in_petsc = da.getAO().app2petsc(np.arange(grid.size, dtype=petsc.module().IntType))
        np.testing.assert_array_equal(grid.numbers([*map(np.arange, shape)]).ravel(), in_petsc)


def check_filters(comm):
    def gains(frequencies, _):
        return 1 / (1 + 6 * difference_symbol(*frequencies))

    group, rng = Group(comm), np.random.default_rng(0)
    for shape, periodic, room in (((70, 61), False, 0), ((70, 61), True, 0), ((70, 61), False, 30), ((400,), False, 0)):
        grid = Grid.in_blocks(group, shape, periodic)
        u, v = (own(grid, each) for each in rng.standard_normal((2, *shape)))
        with mock.patch("parvarpro.linalg.filters.whole_filter", side_effect=AssertionError("not local")):
            near = near_filter(grid, gains, room)
        alone = whole_filter(Grid.in_slabs(Group(), shape, periodic), gains, room)(assembled(grid, u))
        assert np.linalg.norm(assembled(grid, near(u)) - alone) < 0.25 * np.linalg.norm(alone)
        assert group.dot(v, near(u)) == pytest.approx(group.dot(u, near(v)), rel=1e-9)
        np.testing.assert_allclose(assembled(grid, whole_filter(grid, gains, room)(u)), alone, atol=1e-12)
    group.release()


def check_files(comm, folder):
    """Written by each rank; and through the first, as where only that one can open the file."""
    group, rng = Group(comm), np.random.default_rng(comm.rank)
    parts = [rng.standard_normal(count * (comm.rank != 1)) for count in (shared_file.LEAST_SHARED, 7, 0)]
    expected = b"head" + b"".join(whole(group, part).tobytes() for part in parts)
    for mode, can_open in (("wb", True), ("a+b", True), ("wb", False), ("a+b", False)):
        path = Path(folder, f"{mode}-{can_open}")
        file = None if comm.rank else path.open(mode)
        file and file.write(b"head")
        refusal = {"wraps": shared_file.os.open} if can_open or not comm.rank else {"side_effect": FileNotFoundError}
        passing = mock.patch.object(shared_file, "_passed", wraps=shared_file._passed)
        with mock.patch.object(shared_file.os, "open", **refusal), passing as passed:
            crc = shared_file.append(group, file, parts, zlib.crc32(b"head"))
        assert passed.called != can_open
        if file:
            file.write(b"tail")
            file.close()
            assert path.read_bytes() == expected + b"tail" and crc == zlib.crc32(expected)
    with mock.patch.object(shared_file.os, "fsync", side_effect=OSError(28, "") if comm.rank == 2 else None):
        if comm.rank:
            shared_file.append(group, None, parts)
        else:
            with Path(folder, "full").open("wb") as file, pytest.raises(OSError, match="No space"):
                shared_file.append(group, file, parts)


def check_broadcasts(comm):
    group, long = Group(comm), np.arange(200.0).reshape(2, 100)
    for value in (True, 3, np.nan, None, np.float64(2), 2**70, "text", [1], (1.5, (long, long > 3), np.empty((0, 2)))):
        found = group.broadcast(None if comm.rank else value)
        np.testing.assert_equal(found, value)
        assert type(found) is type(value)
    assert group.max(comm.rank) == comm.size - 1 and np.isnan(group.max(np.nan if comm.rank == 1 else 1.0))


def on_blocks(comm, folder):
    for check in (check_windows, check_numbering, check_filters, check_broadcasts):
        check(comm)
    check_files(comm, folder)


def test_on_six_ranks(tmp_path):
    on_ranks(6, on_blocks, str(tmp_path))
