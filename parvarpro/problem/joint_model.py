"""The model and the prior of several datasets, each of which depends on some of the entries of one y.

    A(y) = diag(A₁(y[I₁]), …, A_k(y[I_k]))

This is the global analysis of Mullen and van Stokkum (2007), "TIMP: an R package for modeling multi-way spectroscopic
measurements", with no coefficient in common.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from parvarpro.linalg.blocks import Zero, side_by_side
from parvarpro.linalg.slopes import in_columns, stacked
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.model import Affine, Guarantees, Model
from parvarpro.problem.parameters import Parameter
from parvarpro.problem.priors import Prior


class Member(NamedTuple):
    """One dataset, as this rank holds it."""

    local: LocalProblem
    #: The entries of the joint y that are its own, in its own order.
    own: np.ndarray
    #: Where its unknowns lie in this rank's x.
    columns: slice


class SideBySide(Model):
    """Its operators are `BlockDiagonal`, so that the inner solvers can take the datasets one by one."""

    def __init__(self, members: Sequence[Member], count: int) -> None:
        self._members, models = members, [member.local.model for member in members]
        views: list[list[Parameter]] = [[] for _ in range(count)]
        for member, model in zip(members, models, strict=True):
            for j, parameter in zip(member.own, model.parameters, strict=True):
                views[j].append(parameter)
        super().__init__(models[0].group, [_merged(each) for each in views])
        self.guarantees = Guarantees(*map(all, zip(*(model.guarantees for model in models), strict=True)))
        self.has_derivatives = all(model.has_derivatives for model in models)
        self.precision = max(model.precision for model in models)
        self.invariances = max(model.invariances for model in models)
        self.cannot_collapse = all(model.cannot_collapse for model in models)

    def at(self, y: np.ndarray) -> Affine:
        return _side_by_side([local.model.at(y[own]) for local, own, _ in self._members])

    def derivatives(self, y: np.ndarray) -> list[Affine]:
        table = []
        for local, own, columns in self._members:
            slopes = dict(zip(own.tolist(), local.model.derivatives(y[own]), strict=True))
            zero = Affine(Zero(self.group, len(local.data), columns.stop - columns.start))
            table.append([slopes.get(j, zero) for j in range(len(y))])
        return [_side_by_side(blocks) for blocks in zip(*table, strict=True)]

    def sensitivity(self, y: np.ndarray, x: np.ndarray, channel: int = 0) -> np.ndarray | sp.csr_array:
        return stacked(
            [
                in_columns(local.model.sensitivity(y[own], x[columns]), own, len(y))
                if len(own)
                else sp.csr_array((len(local.data), len(y)))
                for local, own, columns in self._members
            ]
        )

    def counted_products(self) -> int | None:
        counts = [member.local.model.counted_products() for member in self._members]
        return None if None in counts else sum(filter(None, counts))

    def degeneracy(self, y: np.ndarray) -> str | None:
        reasons = (local.model.degeneracy(y[own]) for local, own, _ in self._members)
        return next((f"in dataset {number}, {reason}" for number, reason in enumerate(reasons) if reason), None)

    def wrong_derivatives(self, y: np.ndarray, x: np.ndarray) -> list[str]:
        found = (local.model.wrong_derivatives(y[own], x[columns]) for local, own, columns in self._members)
        return list(dict.fromkeys(name for names in found for name in names))


def _merged(views: Sequence[Parameter]) -> Parameter:
    """A shared parameter keeps within every model's domain, and is periodic only if it is so in all."""
    return replace(
        views[0],
        lower=max(each.lower for each in views),
        upper=min(each.upper for each in views),
        period=views[0].period if len({each.period for each in views}) == 1 else None,
        size=min((each.size for each in views if each.size), default=None),
        is_scale=any(each.is_scale for each in views),
    )


def _side_by_side(blocks: Sequence[Affine]) -> Affine:
    operator = side_by_side([block.operator for block in blocks])
    if all(block.offset is None for block in blocks):
        return Affine(operator)
    offsets = [np.zeros(block.operator.rows) if block.offset is None else block.offset for block in blocks]
    return Affine(operator, np.concatenate(offsets))


class PriorSum(Prior):
    """Several priors, each on the entries of y that come with it."""

    def __init__(self, terms: Sequence[tuple[Prior, np.ndarray | slice]]) -> None:
        self._terms = terms

    def _each(self, y: np.ndarray) -> Iterator[tuple[Prior, np.ndarray | slice, np.ndarray]]:
        return ((prior, own, y[own]) for prior, own in self._terms)

    def _expand(self, y: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        total, gradient, curvature = 0.0, np.zeros(len(y)), np.zeros(len(y))
        for prior, own, part in self._each(y):
            value, slopes, bends = prior._expand(part)
            total += value
            gradient[own] += slopes
            curvature[own] += bends
        return total, gradient, curvature

    def _rows(self, y: np.ndarray) -> tuple[Any, np.ndarray] | None:
        places = ((prior._rows(part), np.arange(len(y))[own]) for prior, own, part in self._each(y))
        terms = [(in_columns(term[0], own, len(y)), term[1]) for term, own in places if term]
        return (
            (stacked([rows for rows, _ in terms]), np.concatenate([values for _, values in terms])) if terms else None
        )

    def _step_limits(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = super()._step_limits(y)
        for prior, own, part in self._each(y):
            low, high = prior._step_limits(part)
            lower[own], upper[own] = np.maximum(lower[own], low), np.minimum(upper[own], high)
        return lower, upper
