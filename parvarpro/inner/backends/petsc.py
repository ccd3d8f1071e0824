"""The inner solves on PETSc: KSPLSQR under our own convergence test, and KSPCG for the Jacobian.

KSPLSQR's own test uses a running Frobenius norm, and differs between releases. Ours needs ‖Mᵀρ‖₂ at every iteration.
PETSc's recurrence has `arnorm` = α|τ|, with Mᵀρ = ±τv, where v is the vector just handed to the preconditioner and
α² = vᵀP⁻¹v (src/ksp/ksp/impls/lsqr/lsqr.c). So ‖Mᵀρ‖₂ = arnorm · ‖v‖/α, at no further product.
"""

import ctypes
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from parvarpro.inner.backends import petsc_options
from parvarpro.inner.backends.base import Backend
from parvarpro.inner.backends.petsc_matrix import Callbacks, StackedMatrix, refuse_if_too_large
from parvarpro.inner.backends.petsc_pc import PetscPreconditioner
from parvarpro.inner.compiled import compiled
from parvarpro.inner.methods.base import Method, Outcome
from parvarpro.inner.methods.cg import REORTHOGONALIZED_UP_TO, normal_cg
from parvarpro.inner.methods.cgls import cgls
from parvarpro.inner.preconditioners.prior import Prior
from parvarpro.inner.ratio_test import RatioTest, passes
from parvarpro.linalg.base import Operator
from parvarpro.linalg.stack import System
from parvarpro.linalg.structure import Apply, Preconditioner
from parvarpro.parallel import petsc
from parvarpro.parallel.group import Group
from parvarpro.parallel.petsc_symbols import norms_function

# The most iterations that PETSc's 32-bit integers can count, and a residual that is never reached.
_NO_LIMIT, _NO_DIVERGENCE = 2**31 - 2, 1e300
# Iterations without a better true residual, beyond as many as led to the best, after which a solve has stalled.
_PATIENCE = 200
# A KSP's own PC is our shell or none. PETSc's preconditioners live in `petsc_pc`, where the options for them go.
_UNREACHED_PREFIX = "parvarpro_shell_"

#: Takes the KSP, the iteration and ‖ρ‖, and returns the reason to stop or zero.
_KspTest = Callable[[Any, int, float], int]


class _ShellPreconditioner:
    """The context of a Python PC."""

    precondition: Apply

    def __init__(self, group: Group, callbacks: Callbacks, measures: bool) -> None:
        self._group, self._run, self._measures = group, callbacks.run, measures
        #: ‖v‖/α of the latest application.
        self.stretch = 1.0

    def apply(self, _: Any, v: Any, out: Any) -> None:
        self._run(self._apply, v, out)

    def _apply(self, v: np.ndarray, out: np.ndarray) -> None:
        out[:] = self.precondition(v)
        if self._measures:
            square, energy = self._group.sum((float(v @ v), float(v @ out)))
            self.stretch = math.sqrt(square / energy) if energy > 0 else 0.0


class _Solver:
    """A KSP with its vectors. Options in PETSC_OPTIONS that start with `prefix` override all but its PC."""

    def __init__(self, group: Group, kind: str, prefix: str, callbacks: Callbacks, preconditioned: bool) -> None:
        PETSc = petsc.module()
        self._group, self._callbacks = group, callbacks
        self.ksp = PETSc.KSP().create(petsc.communicator(group))
        self.ksp.setOptionsPrefix(prefix or None)
        self.ksp.setType(kind)
        self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self.ksp.setTolerances(atol=0.0, divtol=_NO_DIVERGENCE, max_it=_NO_LIMIT)
        self.shell = _ShellPreconditioner(group, callbacks, measures=kind == "lsqr")
        self._pc = self.ksp.getPC()
        self._pc.setOptionsPrefix(_UNREACHED_PREFIX)
        self._pc.setType("python" if preconditioned else "none")
        if preconditioned:
            self._pc.setPythonContext(self.shell)
        # petsc4py has no setter for the number of directions that KSPFCG keeps.
        with petsc_options.lent(prefix, {"ksp_fcg_mmax": REORTHOGONALIZED_UP_TO} if kind == "fcg" else {}):
            self.ksp.setFromOptions()
        self.option_limit = self.ksp.getTolerances()[3]
        self.has_our_recurrence = self.ksp.getType() == kind
        self._vectors: list[petsc.BorrowingVec] = []

    def load(self, operator: Any, normal: Any, precondition: Apply | None) -> None:
        if not self._vectors:
            self._vectors = [petsc.BorrowingVec(self._group, *sizes) for sizes in operator.getSizes()]
        self.ksp.setOperators(operator, normal)
        if precondition is not None:
            self.shell.precondition = precondition

    def solve(self, rhs: np.ndarray, x: np.ndarray, limit: int) -> Outcome:
        """Writes the solution into x, which holds zeros."""
        self.ksp.setTolerances(max_it=min(limit, self.option_limit))
        with self._vectors[0](rhs) as right, self._vectors[1](x) as solution:
            self.ksp.solve(right, solution)
        self._callbacks.raise_pending()
        exhausted = self.ksp.getConvergedReason() == petsc.module().KSP.ConvergedReason.DIVERGED_MAX_IT
        return Outcome(x, self.ksp.getIterationNumber(), exhausted)

    def destroy(self) -> None:
        for owned in (self._pc, self.ksp, *self._vectors):
            owned.destroy()


def _by_recurrence(handle: int, test: RatioTest, shell: _ShellPreconditioner) -> _KspTest:
    """The test on ‖ρ‖ and `arnorm`."""
    get_norms, arnorm = norms_function(), ctypes.c_double()
    address, converged = ctypes.addressof(arnorm), petsc.module().KSP.ConvergedReason.CONVERGED_RTOL

    # The caller has tested iteration 0, where arnorm is still that of the solve before.
    def judge(_: Any, iteration: int, residual_norm: float) -> int:
        get_norms(handle, address, None)
        return converged if iteration and passes(test, residual_norm, arnorm.value * shell.stretch) else 0

    return judge


def _by_residual(system: System, rhs: np.ndarray, test: RatioTest) -> _KspTest:
    """The test on a fresh residual, at two more products an iteration."""
    best, converged = [math.inf, 0], petsc.module().KSP.ConvergedReason.CONVERGED_RTOL

    def judge(ksp: Any, iteration: int, _: float) -> int:
        solution = ksp.getSolution()
        residual = rhs - system @ solution.array_r
        solution.destroy()
        norms = system.group.norm(residual), system.group.norm(system.adjoint_times(residual))
        # A true residual stops falling at rounding level, and would keep the solve going for ever.
        if norms[1] < best[0]:
            best[:] = norms[1], iteration
        return converged if iteration and (passes(test, *norms) or iteration > 2 * best[1] + _PATIENCE) else 0

    return judge


class PetscBackend(Backend):
    """Keeps its matrix and its solvers from one system to the next."""

    def __init__(self, group: Group) -> None:
        self._group, self._callbacks = group, Callbacks()
        self._matrix = StackedMatrix(self._callbacks)
        self._solvers: list[_Solver] = []
        self._layout: tuple | None = None
        self._test_context: object = None
        group.on_release(self._destroy)

    def admit(self, system: System) -> None:
        refuse_if_too_large(system)

    def preconditioners(self) -> Mapping[str, Callable[[], Preconditioner]]:
        gamg = partial(PetscPreconditioner, self._group)
        forms: dict[str, Callable[[], Preconditioner]] = {"gamg": gamg, "prior": partial(Prior, gamg)}
        for prefix, word in zip(petsc_options.PREFIXES, self.imposed_words(), strict=True):
            if word not in (None, "none"):
                forms[str(word)] = partial(PetscPreconditioner, self._group, prefix)
        return forms

    def imposed_words(self) -> tuple[str | None, str | None]:
        first, second = (
            "none" if petsc_options.value(f"{prefix}pc_type") == "none" else petsc_options.pc_option(prefix)
            for prefix in petsc_options.PREFIXES
        )
        return first, second

    def load(self, system: System, precondition: Apply | None, for_normal: Apply | None = None) -> None:
        self._system, self._precondition, self._for_normal = system, precondition, for_normal or precondition
        self._matrix.load(system, is_preconditioned=self._for_normal is not None)
        maps = precondition, self._for_normal
        layout = (system.shape, *(each is None for each in maps))
        if layout != self._layout:
            self._destroy_solvers()
            petsc_options.refuse_unfit_methods()
            is_small = maps[1] is None and system.shape[1] <= REORTHOGONALIZED_UP_TO
            kinds = "lsqr", "fcg" if is_small else "cg"
            for kind, prefix, each in zip(kinds, petsc_options.PREFIXES, maps, strict=True):
                self._solvers.append(_Solver(self._group, kind, prefix, self._callbacks, each is not None))
            self._layout = layout
        for solver, operator, each in zip(self._solvers, (self._matrix.mat, self._matrix.normal), maps, strict=True):
            solver.load(operator, self._matrix.normal, each)

    def _counted(self, outcome: Outcome, extra: int) -> Outcome:
        if self._system.assembled:
            self._system.products += 2 * outcome.iterations + extra
        return outcome

    def operator(self) -> Operator:
        return self._matrix.operator(self._system)

    def minimize(self, method: Method, rhs: np.ndarray, test: RatioTest, limit: int) -> Outcome:
        if method.ksp_type == "lsqr":
            return self._lsqr(rhs, test, limit)
        return self._counted(method.run(self.operator(), self._precondition, rhs, test, limit), extra=1)

    def _lsqr(self, rhs: np.ndarray, test: RatioTest, limit: int) -> Outcome:
        solver, reasons = self._solvers[0], petsc.module().KSP.ConvergedReason
        ksp = solver.ksp
        if solver.has_our_recurrence and self._matrix.compiled_arrays:
            self._test_context = compiled("petsc_callbacks").set_test(ksp, test)
        elif solver.has_our_recurrence and norms_function():
            ksp.setConvergenceTest(self._callbacks.guarded(_by_recurrence(ksp.handle, test, solver.shell)))
        else:
            ksp.setConvergenceTest(self._callbacks.guarded(_by_residual(self._system, rhs, test)))
        try:
            outcome = self._counted(solver.solve(rhs, np.zeros(self._system.columns), limit), extra=1)
        finally:
            # The KSP must neither keep this solve's vectors alive, nor point to a test that is gone.
            ksp.setConvergenceTest(None)
        # With a preconditioner, older releases take an exact first step for a breakdown, and drop it.
        if outcome.iterations == 0 and solver.ksp.getConvergedReason() == reasons.DIVERGED_BREAKDOWN:
            return Outcome(self.minimize(Method(cgls), rhs, test, min(limit, 1)).x, 1)
        return outcome

    def normal_cg(self, rhs: np.ndarray, reductions: np.ndarray, limit: int) -> Outcome:
        # KSPCG takes one vector at a time, and so would leave the user's block product idle.
        if len(rhs) > 1 and self._system.multiplies_blocks and not petsc_options.concern(petsc_options.PREFIXES[1]):
            return normal_cg(self._system, self._for_normal, rhs, reductions, limit)
        solver, reasons = self._solvers[1], petsc.module().KSP.ConvergedReason
        z, iterations, missed = np.zeros(rhs.shape), 0, 0
        for right, reduction, solution in zip(rhs, reductions, z, strict=True):
            solver.ksp.setTolerances(rtol=reduction)
            outcome = self._counted(solver.solve(right, solution, limit), extra=0)
            # Nothing else checks this solve, so one that a faulty preconditioner has ended must not pass for converged.
            is_spoilt = solver.ksp.getConvergedReason() in (reasons.DIVERGED_INDEFINITE_PC, reasons.DIVERGED_NANORINF)
            iterations, missed = iterations + outcome.iterations, missed + (outcome.exhausted or is_spoilt)
        return Outcome(z, iterations, missed)

    def _destroy_solvers(self) -> None:
        while self._solvers:
            self._solvers.pop().destroy()

    def _destroy(self) -> None:
        self._destroy_solvers()
        self._matrix.destroy()
        if self._group.size > 1:
            # Users' matrices that Python has dropped wait for this collective call.
            petsc.module().garbage_cleanup(petsc.communicator(self._group))
