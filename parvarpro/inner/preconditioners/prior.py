"""The prior as a preconditioner, with the directions in which the data outweigh it.

With B = LᵀL + δI, the matrix B⁻¹MᵀM is λ²I + B⁻¹AᵀA. For a smoothing A few eigenvalues of the second term exceed λ²,
however fine the mesh. Block Lanczos finds a space V that holds them, with VᵀBV = I and T = VᵀAᵀAV. Then

    (MᵀM)⁻¹ ≈ V(T + λ²I)⁻¹Vᵀ + λ⁻² Π B⁻¹ Πᵀ,    Π = I − VVᵀB.

That one search space serves every right-hand side, other λ and nearby y. It grows as λ falls. See Flath and others
(2011), "Fast algorithms for Bayesian uncertainty quantification in large-scale linear inverse problems based on
low-rank partial Hessian approximations".

With τ the trace of B⁻¹AᵀA outside V, and t its largest eigenvalue there, about τ/t further vectors lower t by the
factor e. That holds where the eigenvalues fall evenly, and it foresees the end of a level stretch, as a band-pass has.

Where A is mild, as a slight blur is, there are too many such directions, and plain iterations are quicker.
"""

import copy
import math
from collections.abc import Callable

import numpy as np

from parvarpro.errors import ModelError
from parvarpro.inner.methods.cg import normal_cg
from parvarpro.inner.preconditioners.algebraic import Algebraic
from parvarpro.inner.preconditioners.gram import GramPreconditioner
from parvarpro.inner.preconditioners.prior_inverse import PriorInverse, prior_inverse
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, NearInverse, Preconditioner
from parvarpro.parallel.noise import probe

# Vectors of a Lanczos block, and the most of them and of their entries on one rank: 1 GB.
_BLOCK, _MOST_VECTORS, _MOST_ENTRIES = 8, 2400, 2**27
# Directions of a block with less than this share of its energy are rounding.
_DEPENDENT = 1e-13
# Plain iterations are timed by so many. Both ways are compared by their iterations to this reduction of the error.
_TRIAL_ITERATIONS, _TRIAL_REDUCTION = 20, 0.01
# With more columns, the set-up of B takes longer than solves that need no more iterations than the trial.
_MANY_COLUMNS = 50_000
# The space may have this many vectors for each plain iteration of a solve, and must save this factor of them.
_VECTORS_AN_ITERATION, _LEAST_SAVING = 8, 2
# A space with this many entries is taken to double an iteration's time. Beyond so many columns, products slow down too.
_ENTRIES_A_PRODUCT, _QUICK_COLUMNS = 5e6, 10_000
# The solves that a space is expected to serve. Each vector must repay its products in them.
_SOLVES = 30
# A right-hand side is solved for about so often, and a step has at least so many.
_SOLVES_A_SIDE, _RIGHT_SIDES = 5, 3
# The rest of the spectrum is judged from so many blocks on.
_LEAST_BLOCKS = 4
# The largest eigenvalue that a change of A adds, over its mean within the space.
_PEAK_OF_CHANGE = 25.0
# Lanczos takes fourth powers of A, which overflow beyond this norm, as they may at a wild trial step.
_LARGEST_NORM = 1e60


class _SearchSpace(NearInverse):
    """Grows on the A of the system that it was made for, and applies the approximation of (MᵀM)⁻¹ at the λ in `lam`."""

    def __init__(self, system: System, prior: PriorInverse, norm: float, plain: float) -> None:
        """`plain` is the number of iterations that a solve would take at least without a preconditioner."""
        self._norm, self._trial, self._first_lam, self._square = norm, plain, system.lam, 0.0
        self.lam, self._A, self._prior, self._group = system.lam, system.A, prior, system.group
        self._L, self._columns = system.L, system.shape[1]
        self._most = max(min(_MOST_VECTORS, _MOST_ENTRIES * system.group.size // system.shape[1]), _BLOCK)
        # Pages that are never written take no memory.
        self._room, self._T = np.empty((self._most + _BLOCK, system.columns)), np.zeros((self._most + _BLOCK,) * 2)
        self.basis, self._last, self._tops = self._room[:0], slice(0, 0), list[float]()
        self._images = np.array([system.A.probe(seed) for seed in range(_BLOCK)])
        # The part of B⁻¹Aᵀw outside the space, for a further random w. Its energy estimates τ.
        self._outside, self._trace = prior.exact(system.A.adjoint_times(system.A.probe(_BLOCK)[None])), math.inf
        system.products += 1

    @property
    def condition(self) -> float:
        """About that of the preconditioned MᵀM, by the latest block."""
        return 1 + self._tops[-1] / self.lam**2 if self._tops else math.inf

    @property
    def plain_iterations(self) -> float:
        """Without a preconditioner. The latest block's Rayleigh quotient bounds the condition from below."""
        seen = self._norm**2 * self._square / (self.condition * self.lam**2)
        return max(self._trial * max(self._first_lam / self.lam, 1.0), _iterations(seen))

    @property
    def saving(self) -> float:
        """The time of plain iterations over that of its own."""
        return self.plain_iterations / (_iterations(self.condition) * self._slowness(len(self.basis)))

    def _slowness(self, size: float) -> float:
        """The time of an iteration with a space of that size, over that of its products. Timing it would not repeat."""
        return 1 + size * min(self._columns, _QUICK_COLUMNS) / _ENTRIES_A_PRODUCT

    def _pays_to_grow(self) -> bool:
        tops, size, budget = self._tops, len(self.basis), _VECTORS_AN_ITERATION * self.plain_iterations
        if size >= min(self._most, budget) or (tops and not tops[-1] > 0):
            return False
        if len(tops) < _LEAST_BLOCKS:
            return True
        further = max(self._trace / tops[-1], 1.0)
        next_condition = 1 + (self.condition - 1) * math.exp(-_BLOCK / further)
        is_repaid = _SOLVES * (_iterations(self.condition) - _iterations(next_condition)) > _BLOCK
        return is_repaid and (size + further) * self._slowness(size + further) < budget

    def grow(self) -> int:
        """For as long as that pays at its λ. Returns the number of products."""
        A, T, group, tops, before = self._A, self._T, self._group, self._tops, len(self.basis)
        while self._pays_to_grow():
            size = len(self.basis)
            pulled = A.adjoint_times(self._images)
            if not len(new := self._orthonormal(self._prior.exact(pulled), self.basis)):
                tops.append(0.0)
                break
            own, self._images = slice(size, size + len(new)), A @ new
            self._room[own], T[own, own] = new, group.sum(self._images @ self._images.T)
            T[own, self._last] = group.sum(new @ pulled.T) if size else 0.0
            tops.append(group.broadcast(float(np.linalg.eigvalsh(T[own, own])[-1])))
            self._outside = outside = self._outside - group.sum(self._prior.times(self._outside) @ new.T) @ new
            sums = group.sum([np.vdot(new, new) / len(new), np.vdot(outside, self._prior.times(outside))])
            self._square, self._trace = group.broadcast(tuple(map(float, sums)))
            self.basis, self._last = self._room[: own.stop], own
        if (size := len(self.basis)) > before or not size:
            values, self._axes = group.broadcast(tuple(np.linalg.eigh(T[:size, :size])) if group.rank == 0 else None)
            self._values = np.abs(values)
        return 2 * (size - before)

    def _orthonormal(self, block: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """A B-orthonormal basis of what the block adds. The first pass takes off the large parts, which are recent."""
        for number, against in enumerate((basis[-2 * _BLOCK :], basis, basis)):
            block = block - self._group.sum(self._prior.times(block) @ against.T) @ against
            gram = self._group.sum(block @ self._prior.times(block).T)
            energies, axes = self._group.broadcast(tuple(np.linalg.eigh(gram)))
            kept = energies > _DEPENDENT * (1.0 if number else energies.max(initial=0.0))
            block = (axes[:, kept] / np.sqrt(energies[kept])).T @ block
            # A pass that has taken off little has left no rounding along the basis.
            if number and np.all(energies[kept] > 0.5):
                break
        return block

    def draw_sample(self) -> int:
        """One from the posterior, with its image under the space's own A. Returns the number of products."""
        system = System(self._A, self._L, self.lam)
        self._sample, self._sample_lam = self(system.adjoint_times(system.probe(0))), self.lam
        self._image = self._A @ self._sample
        return 2

    def at(self, lam: float) -> "_SearchSpace":
        twin = copy.copy(self)
        twin.lam = lam
        return twin

    def is_outworn(self, system: System, right_sides: int) -> bool:
        system.products += 1
        image, norm, size = system.A @ self._sample, self._group.norm, max(len(self.basis), 1)
        if not (length := norm(image)) < _LARGEST_NORM * norm(self._sample):
            return True
        # The trace of (A − A₀)(MᵀM)⁻¹(A − A₀)ᵀ, which the space does not know of, grows about as λ falls.
        change = norm(image - self._image) ** 2 * max(self._sample_lam / system.lam, 1.0)
        # A weaker A leaves small eigenvalues as well. The least is about the square of their mean.
        weakening = min(max(norm(self._image) / (length or 1.0), 1.0), _LARGEST_NORM) ** 4
        worn = (self.condition + _PEAK_OF_CHANGE * change / size) * weakening
        further = _SOLVES_A_SIDE * right_sides * (_iterations(worn) - _iterations(self.condition))
        return self._group.broadcast(not further < size)

    def patience(self, right_sides: int) -> int:
        return math.ceil(_iterations(self.condition) + len(self.basis) / max(right_sides, _RIGHT_SIDES))

    def of_block(self, block: np.ndarray) -> np.ndarray:
        V, prior, total = self.basis, self._prior, self._group.sum
        inside = total(block @ V.T)
        outside = np.ascontiguousarray(prior.rough(block - prior.times(inside @ V))) / self.lam**2
        solved = (inside @ self._axes / (self._values + self.lam**2)) @ self._axes.T
        return outside + (solved - total(prior.times(outside) @ V.T)) @ V


class Prior(Preconditioner):
    """`multigrid` makes the hierarchy for a B that is shared among ranks."""

    needs = "λ > 0, and an L whose entries are at hand"

    def __init__(self, multigrid: Callable[[], GramPreconditioner] = Algebraic) -> None:
        self._multigrid = multigrid
        self._space: _SearchSpace | None = None

    def build(self, system: System, norm: float) -> Apply | None:
        self._space, self._first_lam, self.grown_at = None, system.lam, math.nan
        if system.L is None or not system.L.has_entries or system.channels > 1:
            return None
        if norm > _LARGEST_NORM:
            if self.is_optional:
                return None
            raise ModelError(f'A(y) has the norm {norm:.0e}, too large for the preconditioner "prior"; rescale it')
        plain = _plain_iterations(system) if self.is_optional else math.inf
        if plain <= (_TRIAL_ITERATIONS if system.shape[1] > _MANY_COLUMNS else _BLOCK):
            return None
        space = _SearchSpace(system, prior_inverse(system.L, self._multigrid), norm, plain)
        system.products += space.grow()
        if space.saving < _LEAST_SAVING:
            return None
        self._space = space
        system.products += space.draw_sample()
        return space

    def still_serves(self, system: System) -> bool:
        """Unless A has changed so much that a new space would repay its products. A smaller λ makes this one grow."""
        if (space := self._space) is None:
            return system.lam > self._first_lam / 2
        if space.is_outworn(system, _RIGHT_SIDES):
            return False
        space.lam = system.lam
        if products := space.grow():
            system.products += products + space.draw_sample()
            self.grown_at = system.lam
        return True


def _iterations(condition: float) -> float:
    """Those of conjugate gradients to the trial's reduction."""
    return math.sqrt(condition) * math.log(2 / _TRIAL_REDUCTION) / 2


def _plain_iterations(system: System) -> float:
    """The same without a preconditioner, from the error that a few leave of a known solution."""
    group, known = system.group, probe(system.group, system.columns)
    found = normal_cg(system, np.copy, system.adjoint_times(system @ known)[None], np.zeros(1), _TRIAL_ITERATIONS).x[0]
    left = group.broadcast(group.norm(found - known) / group.norm(known))
    return _TRIAL_ITERATIONS * math.log(_TRIAL_REDUCTION) / math.log(left) if 0 < left < 1 else left and math.inf
