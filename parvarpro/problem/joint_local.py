"""Several datasets as one rank of a group holds them: one problem for the solver, and a list of arrays for users."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from parvarpro.errors import InputError
from parvarpro.notices import Notice
from parvarpro.operators.blocks import Penalties, Term, spans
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
            x_axes=_common_axes(locals_),
            observations=sum(local.observations for local in locals_),
            truth=np.concatenate(truths) if len(truths) == len(members) else None,
            is_reweighted=any(local.is_reweighted and local.lam for local in locals_),
            is_whole=all(local.is_whole for local in locals_),
            notices=[each for number, local in enumerate(locals_) for each in _labelled(local.notices, number)],
            visible=lambda x: np.concatenate([local.visible(x[columns]) for local, _, columns in members]),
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

    @cached_property
    def _visible_spans(self) -> list[slice]:
        return spans([len(local.visible(np.zeros(own.stop - own.start))) for local, _, own in self.members])

    def _split(self, flat: np.ndarray) -> Iterator[tuple[LocalProblem, np.ndarray]]:
        return ((member.local, flat[span]) for member, span in zip(self.members, self._visible_spans, strict=True))

    def shaped(self, flat: np.ndarray) -> Any:
        return [local.shaped(part) for local, part in self._split(flat)]

    def gathered(self, rows: Any) -> Any:
        return [member.local.gathered(part) for member, part in zip(self.members, rows, strict=True)]

    def raveled(self, flat: np.ndarray) -> np.ndarray:
        return np.concatenate([local.raveled(part) for local, part in self._split(flat)])

    def stored(self, flat: np.ndarray) -> np.ndarray:
        """The first rank has all rows. What a smaller dataset lacks is NaN."""
        rows, *lengths = self.x_axes.values()
        table = np.full((0 if self.group.rank else rows, *lengths), np.nan)
        for number, (local, part) in enumerate(self._split(flat)):
            whole = np.concatenate(self.group.allgather(local.stored(part)))
            place = {name: slice(length) for name, length in _renamed(local.x_axes, self.x_axes).items()}
            if self.group.rank == 0:
                table[tuple(place.get(name, number if name == "dataset" else 0) for name in self.x_axes)] = whole
        return table

    def pieces(self, columns: int) -> list[int]:
        return [length for local, _, own in self.members for length in local.pieces(own.stop - own.start)]

    def fitted(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.concatenate([local.fitted(y[own], x[columns]) for local, own, columns in self.members])

    def doubts(self, y: np.ndarray, x: np.ndarray) -> Iterator[Notice]:
        for number, (local, own, columns) in enumerate(self.members):
            yield from _labelled(list(local.doubts(y[own], x[columns])), number)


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


def _renamed(axes: dict[str, int], others: Any) -> dict[str, int]:
    """Beside an image, a vector is one of a single column."""
    return {"row" if name == "index" and "row" in others else name: length for name, length in axes.items()}


def _common_axes(locals_: Sequence[LocalProblem]) -> dict[str, int]:
    """Axes that hold the x of every dataset."""
    names = {name for local in locals_ for name in local.x_axes}
    each = [_renamed(local.x_axes, names) for local in locals_]
    longest = {name: max(axes.get(name, 1) for axes in each) for axes in sorted(each, key=_grid_first) for name in axes}
    last: dict[str, int] = {name: longest.pop(name) for name in ("channel", "part") if name in longest}
    return {**longest, **last, "dataset": len(locals_)}


def _grid_first(axes: dict[str, int]) -> int:
    return -len(axes.keys() - {"channel", "part"})
