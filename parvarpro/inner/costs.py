"""The cost model of the inner solve: whether M is quick to factor, which factor suits it, and the memory for that."""

import math

from parvarpro.errors import InputError
from parvarpro.inner.block_factor import small_blocks
from parvarpro.inner.cholesky import bandwidth_of_gram
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import FactorSize, structure_of
from parvarpro.parallel.memory import available_bytes, format_bytes

#: Up to this many columns, dense algebra on M takes no noticeable time.
SMALL_COLUMNS = 512
# QR is as quick as iterating on any such matrix within these entries.
_SMALL_ENTRIES = 4e6
# Products with a dense matrix are dear, so there it is up to these columns and rows · columns², a second or so; and
# for any number of rows where the columns are fewer than a solve's iterations.
_DENSE_COLUMNS, _DENSE_WORK, _FEW_COLUMNS = 2000, 2e10, 64
# Operations of a quick sparse factor, and how many times slower those of a sparse product are.
_SPARSE_WORK, _SPARSE_SLOWNESS = 1e10, 50
# The products that iterating takes in a step, for x and the Jacobian, where M is well conditioned.
_PRODUCTS_A_STEP = 100
# Rows · parameters² of a Jacobian whose QR takes a noticeable time, and the most parameters of its Gram matrix.
_NOTICEABLE_WORK, _MOST_ELIMINATED = 1e7, 2000
# The most entries of MᵀU, which is held as a dense matrix for that.
_MOST_COUPLINGS = 3e7
# Peak bytes for each entry of a dense matrix, of a sparse M, of MᵀM, and of its factor.
_DENSE_BYTES, _MATRIX_BYTES, _GRAM_BYTES, _FACTOR_BYTES = 8.0, 40.0, 32.0, 12.0
# Less memory than this is taken to fit without asking the machine.
_HARMLESS_BYTES = 2**26
# Weighing the ways to factor a matrix with no more entries would take longer than its QR.
_TINY_ENTRIES = 2**14


def is_tiny(system: System) -> bool:
    """Whether the system is beyond doubt small, and on one rank."""
    rows, columns = system.rows, system.columns
    return system.group.size == 1 and rows * columns <= _TINY_ENTRIES and columns <= _FEW_COLUMNS


def is_small(system: System) -> bool:
    """Whether a dense factorization of one channel is at least as quick as iterating."""
    single = system.channel
    rows, columns = single.shape
    may_be_dense = single.has_entries and columns <= _DENSE_COLUMNS and not single.A.is_compact
    if may_be_dense and single.group.sum(single.A.entry_count()) > single.group.sum(single.A.rows) * columns / 4:
        return rows * columns**2 <= _DENSE_WORK or columns <= _FEW_COLUMNS
    return columns <= SMALL_COLUMNS and rows * columns <= _SMALL_ENTRIES


def factors_quickly(system: System) -> bool:
    """Whether each part of the system is small, or falls into small blocks."""
    return is_tiny(system) or all(is_small(each) or small_blocks(each) is not None for each, *_ in system.parts)


def has_quick_sparse_factor(system: System) -> bool:
    """Whether each part's MᵀM is formed and factored within a second or so, by its band."""
    return all(_sparse_work(part.system) <= _SPARSE_WORK for part in system.parts)


def shares_factor(system: System) -> bool:
    """Whether all channels have one sparse M, whose banded factor takes less time than iterating on each of them."""
    if (single := system.channel) is system or system.channels == 1 or not single.assembled:
        return False
    iterating = system.channels * _PRODUCTS_A_STEP * _SPARSE_SLOWNESS * single.entry_count()
    return _sparse_work(single) <= iterating and memory_needed(system) <= available_bytes() / 2


def elimination_pays(system: System, parameters: int) -> bool:
    """Whether M falls into many small blocks, and the Jacobian's Gram matrix is far quicker than its columns."""
    (rows, columns), squares = system.shape, parameters**2
    if rows * squares < _NOTICEABLE_WORK or parameters > _MOST_ELIMINATED or columns * squares > _DENSE_WORK:
        return False
    is_repeated = system.channels > 1 and system.channel.shape[1] <= _FEW_COLUMNS
    return columns * parameters <= _MOST_COUPLINGS and (is_repeated or small_blocks(system) is not None)


def _sparse_work(part: System) -> float:
    if (
        not part.assembled
        or part.A.is_compact
        or math.prod(part.shape) < (entries := part.group.sum(part.entry_count())) * 2
    ):
        return math.inf
    columns, gram = part.shape[1], _SPARSE_SLOWNESS * entries**2 / part.shape[0]
    return gram if gram > _SPARSE_WORK else gram + columns * part.group.max(bandwidth_of_gram(part.sparse())) ** 2


def prefers_qr(part: System) -> bool:
    """Whether QR suits this part of a system better than a sparse factor of MᵀM does."""
    if factors_quickly(part) or not part.has_entries:
        return True
    return part.group.sum(part.entry_count()) > math.prod(part.shape) / 2


def memory_needed(system: System) -> float:
    """Bytes for a direct solve, on the rank that factors. For a general sparse matrix the fill-in is a guess."""
    return sum(_memory_of_part(part.system) for part in system.parts)


def _memory_of_part(part: System) -> float:
    rows, columns = part.shape
    if (partition := small_blocks(part)) is not None:
        return (_MATRIX_BYTES + 4 * _DENSE_BYTES) * partition.entries
    if prefers_qr(part):
        return _DENSE_BYTES * columns * (4 * rows + 4 * columns)
    entries = part.group.sum(part.entry_count())
    if (size := structure_of(part.A).factor_size()) is None:
        gram = min((entries / rows) ** 2, columns)
        size = FactorSize(gram, min(gram * math.log2(columns), columns))
    return _MATRIX_BYTES * entries + columns * (_GRAM_BYTES * size.gram + _FACTOR_BYTES * size.factor)


def refuse_if_too_large(system: System) -> None:
    """Raises InputError, on all ranks, where a direct solve would not fit in memory."""
    needed = 0.0 if is_tiny(system) else memory_needed(system)
    if needed > _HARMLESS_BYTES and needed > (available := -system.group.max(-available_bytes())):
        raise InputError(
            f'schedule = "exact" would need about {format_bytes(needed)} to factor this problem of '
            f"{system.shape[1]:,} unknowns, but {format_bytes(available)} are available. "
            'Use schedule = "tight" or "adaptive", which do not factor it.'
        )
