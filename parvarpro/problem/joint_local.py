"""Several datasets as one rank of a group holds them: one problem for the solver, and a list of arrays for users."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from parvarpro.errors import InputError
from parvarpro.linalg.composite import Penalties, Term
from parvarpro.linalg.layout import JointLayout
from parvarpro.notices import Notice
from parvarpro.problem.complex_data import REAL_DATA
from parvarpro.problem.joint_model import Member, SideBySide
from parvarpro.problem.likelihoods.by_dataset import ByDataset
from parvarpro.problem.local import LocalProblem


@dataclass
class JointLocal(LocalProblem):
    """Its vectors hold this rank's part of each dataset's, one after the other."""

    members: Sequence[Member] = ()

    @classmethod
    def of(cls, members: Sequence[Member], count: int) -> "JointLocal":
        """`count` is the length of y. The joint λ is the largest, and each L is scaled by its own share of that."""
        locals_ = [member.local for member in members]
        lam, terms, gauges = max(float(local.lam) for local in locals_), [], []
        for local, own, columns in members:
            L, share = (local.regularizer, float(local.lam) / lam) if local.lam else (None, 0.0)
            terms.append(Term(L, share, local.channels, columns.stop - columns.start))
            gauges += [] if local.gauge is None else [local.gauge @ np.eye(count)[own]]
        truths = [local.truth for local in locals_ if local.truth is not None]
        joint = cls(
            model=SideBySide(members, count),
            data=np.concatenate([local.data for local in locals_]),
            regularizer=Penalties(locals_[0].group, terms) if lam else None,
            lam=lam,
            layout=JointLayout.of([local.layout for local in locals_]),
            observations=sum(local.observations for local in locals_),
            truth=np.concatenate(truths) if len(truths) == len(members) else None,
            notices=[each for number, local in enumerate(locals_) for each in _labelled(local.notices, number)],
            # One dataset that cannot collapse holds the shared parameters in place.
            collapse=locals_[0].collapse if all(local.collapse for local in locals_) else None,
            gauge=np.vstack(gauges) if gauges else None,
            x_bounds=_joined_bounds(members),
            absolute_weights=_have_absolute_weights(locals_),
            members=members,
        )
        if any(local.likelihood for local in locals_):
            joint.likelihood = ByDataset.of(joint)
        return joint

    @property
    def datasets(self) -> list[LocalProblem]:
        return [member.local for member in self.members]

    def fitted(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.concatenate([local.fitted(y[own], x[columns]) for local, own, columns in self.members])

    def doubts(self, y: np.ndarray, x: np.ndarray) -> Iterator[Notice]:
        for number, (local, own, columns) in enumerate(self.members):
            at = y[own], x[columns]
            yield from _labelled([*local.doubts(*at), *[REAL_DATA] * local.is_doubled(*at)], number)


def _joined_bounds(members: Sequence[Member]) -> tuple[np.ndarray, np.ndarray] | None:
    if not any(member.local.x_bounds for member in members):
        return None
    sides = np.repeat([[-np.inf], [np.inf]], members[-1].columns.stop, axis=1)
    for local, _, columns in members:
        if local.x_bounds is not None:
            sides[:, columns] = local.x_bounds
    return sides[0], sides[1]


def _have_absolute_weights(locals_: Sequence[LocalProblem]) -> bool:
    known = [local.absolute_weights for local in locals_]
    if any(known) and not all(known):
        raise InputError(
            f"The size of the noise is known in dataset {known.index(True)}, from counts or absolute_weights, but not "
            f"in dataset {known.index(False)}, so their misfits cannot be added. Give that one the weights 1/σ and "
            "absolute_weights=True."
        )
    return all(known)


def _labelled(notices: Sequence[Notice], number: int) -> list[Notice]:
    return [replace(each, message=f"in dataset {number}, {each.message}") for each in notices]
