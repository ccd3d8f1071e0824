"""How users describe several datasets that have parameters in common."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from parvarpro.errors import InputError, ModelError
from parvarpro.notices import unused
from parvarpro.parallel.group import Group
from parvarpro.problem.joint_local import JointLocal
from parvarpro.problem.joint_model import Member, PriorSum
from parvarpro.problem.local import LocalProblem
from parvarpro.problem.parameters import default_names, format_names
from parvarpro.problem.priors import Prior
from parvarpro.problem.problem import Box, ForwardModel, Problem
from parvarpro.problem.settings import FitSettings, PenaltySettings

_FOR_EACH_DATASET = ("x_bounds", *FitSettings.model_fields)


class JointProblem(Problem):
    """The sum of several problems, each with its own x, data, L, λ and noise. Parameters of one name are shared.

    Parameters
    ----------
    problems : sequence of Problem
        The datasets. y holds their models' `names` in the order of first appearance. If no model has names, all get
        the whole y. Their weights must be on one scale, since the misfits are added.
    lam : float or str, optional
        One λ for all datasets, or the rule that chooses it, in place of a λ for each. Where the datasets have an L but
        none has a λ, it is "marginal".
    prior : QuadraticPrior or LogBarrierPrior, optional
        On the joint y. It is added to the datasets' own, each of which is on that dataset's parameters.
    noise_level : float, optional
        ‖noise‖ / ‖clean data‖ of all datasets together, for lam = "discrepancy".

    Attributes
    ----------
    problems : list of Problem
        As given.
    names : list of str or None
        The labels of y, if the models have names.

    Notes
    -----
    A result's `x`, `x_std`, `fitted` and `residuals` are lists, with an array for each dataset. Its `lam` is the
    largest of the datasets'.

    Examples
    --------
    >>> def decays(t, names):
    ...     return MatrixModel(lambda y: np.exp(-np.outer(t, y)), names=names)
    >>> t, u = np.linspace(0, 5, 100), np.linspace(0, 2, 40)
    >>> first = Problem(decays(t, ["slow", "fast"]), 2 * np.exp(-0.5 * t) + np.exp(-3 * t))
    >>> second = Problem(decays(u, ["fast"]), 4 * np.exp(-3 * u))
    >>> solve(JointProblem([first, second]), [0.2, 2.0]).y.round(6)
    array([0.5, 3. ])
    """

    #: None leaves each dataset its own.
    lam: Any

    def __init__(
        self,
        problems: Sequence[Problem],
        lam: float | str | None = None,
        *,
        prior: Prior | None = None,
        noise_level: float | None = None,
    ) -> None:
        self.problems = _checked(problems)
        if not isinstance(prior, Prior | None):
            raise InputError(f"The prior is a {type(prior).__name__}, not a QuadraticPrior or a LogBarrierPrior.")
        self.L, self.lam, self._settings = None, lam, {} if noise_level is None else {"noise_level": noise_level}
        self._penalty()
        for number, problem in enumerate(self.problems):
            if problem.lam is None:
                continue
            if lam is not None and problem._penalty().lam:
                raise InputError(f"lam is given for all datasets, and for dataset {number} too. Give one of the two.")
            _check_penalty(number, problem._penalty())
        lacking = [each.lam is None and bool(each._penalty().lam) for each in self.problems]
        if lam is None and any(lacking) and any(each.lam and each._penalty().lam for each in self.problems):
            raise InputError(f"Dataset {lacking.index(True)} has an L but no lam. Give each dataset its lam, or none.")
        self.names, self._own = _shared_names(self.problems)
        self.model = _Datasets(self.problems, self.names)
        terms = [(each.prior, own) for each, own in zip(self.problems, self._own, strict=True) if each.prior]
        self.prior = PriorSum([*terms, *([] if prior is None else [(prior, slice(None))])]) if terms else prior

    @property
    def b(self) -> list[np.ndarray]:  # type: ignore[override]
        """The data of each dataset."""
        return [problem.b for problem in self.problems]

    def _penalty(self) -> PenaltySettings:
        return PenaltySettings.checked(
            {**({} if self.lam is None else {"lam": self.lam}), **self._settings}, "JointProblem"
        )

    def _without_default_rule(self) -> "JointProblem":
        plain = copy.copy(self)
        plain.problems = [problem._without_default_rule() for problem in self.problems]
        return plain

    def _members(self, count: int) -> list[tuple[Problem, np.ndarray]]:
        """Each dataset, with the entries that it has of a y of this length."""
        self.model._names(count)
        return [(problem, np.arange(count)[own]) for problem, own in zip(self._copies(), self._own, strict=True)]

    def _copies(self) -> list[Problem]:
        """The datasets, with whatever a study has set for all of them."""
        copies = [copy.copy(problem) for problem in self.problems]
        for problem in copies:
            vars(problem).update({name: value for name, value in vars(self).items() if name in _FOR_EACH_DATASET})
        return copies

    def _bind(self, group: Group, y0: np.ndarray, box: Box) -> LocalProblem:
        penalty, members, start = self._penalty(), [], 0
        rule = penalty.lam if isinstance(penalty.lam, str) else None
        for number, (problem, own) in enumerate(self._members(len(y0))):
            if problem.lam is None and problem._penalty().lam and self.lam is None:
                problem.lam, rule = 1.0, "marginal"
            elif penalty.lam is not None:
                problem.lam = 1.0 if isinstance(penalty.lam, str) else penalty.lam
            with _blaming(number):
                local = problem._bind(group, y0[own], (box[0][own], box[1][own]))
                stop = start + local.model.at(y0[own]).operator.columns
            members.append(Member(local, own, slice(start, stop)))
            start = stop
        joint = JointLocal.of(members, len(y0))
        joint.prior, joint.noise_level = self.prior, penalty.noise_level
        if rule and joint.regularizer is not None:
            joint.lam = rule
        joint.notices += penalty.unused_noise_level(joint.lam)
        if joint.noise_level is not None and joint.likelihood and joint.likelihood.noise_squares() is not None:
            joint.noise_level = None
            if joint.lam == "discrepancy":
                joint.notices.append(unused("noise_level", "on lam where a likelihood estimates the noise"))
        if joint.truth is None and any(member.local.truth is not None for member in members):
            joint.notices.append(unused("truth", "unless every dataset has one", "Give it for all, or for none."))
        return joint

    def _fitted(self, local: LocalProblem, y: np.ndarray, x: np.ndarray) -> Any:
        assert isinstance(local, JointLocal)
        pairs = zip(self.problems, local.members, strict=True)
        return [problem._fitted(member.local, y[member.own], x[member.columns]) for problem, member in pairs]

    def _weighted(self, fitted: Any, residuals: Any) -> Any:
        return [problem._weighted(*fit) for problem, *fit in zip(self._copies(), fitted, residuals, strict=True)]

    def _fit(self, fitted: Any) -> tuple[Any, Any]:
        fits = [each._fit(None if fitted is None else fitted[number]) for number, each in enumerate(self.problems)]
        return [values for values, _ in fits], [residuals for _, residuals in fits]


class _Datasets(ForwardModel):
    """What `solve` asks of a model before it is bound."""

    def __init__(self, problems: Sequence[Problem], names: list[str] | None) -> None:
        self._problems, self._labels = problems, names
        self._whole = all(problem.model._whole for problem in problems)

    def _bind(self, problem: Problem, group: Group, y0: np.ndarray, box: Box) -> LocalProblem:
        raise InputError("This is the model of a JointProblem, which has its own data. Take that of one of `problems`.")

    def _start(self, problem: Problem) -> np.ndarray | None:
        known: dict[str, float] = {}
        for each in reversed(self._problems):
            if (start := each.model._start(each)) is not None:
                known |= zip(each.model._stated_names(each) or (), start.tolist(), strict=True)
        if self._labels is None or len(known) < len(self._labels):
            return None
        return np.array([known[name] for name in self._labels])

    def _names(self, count: int) -> list[str]:
        if self._labels is not None and len(self._labels) != count:
            raise InputError(
                f"y0 has {count} values, but the datasets' parameters are {format_names(self._labels) or 'none'}. "
                "Give one for each."
            )
        return self._labels or default_names(count)


def _checked(problems: Any) -> list[Problem]:
    if isinstance(problems, str | dict) or not hasattr(problems, "__iter__"):
        raise InputError(f"JointProblem takes a list of Problems, not a {type(problems).__name__}.")
    if not (listed := list(problems)):
        raise InputError("JointProblem needs at least one Problem.")
    for number, problem in enumerate(listed):
        if isinstance(problem, JointProblem):
            raise InputError(f"Dataset {number} is itself a JointProblem. Put its `problems` into the list instead.")
        if not isinstance(problem, Problem):
            raise InputError(f"Dataset {number} is a {type(problem).__name__}. Give a Problem(model, b) for each.")
    return listed


def _check_penalty(number: int, penalty: PenaltySettings) -> None:
    if isinstance(penalty.lam, str) and penalty.regularizer != "none":
        raise InputError(
            f'Dataset {number} has lam = "{penalty.lam}", but a rule chooses one λ for a whole problem. Give each '
            f"dataset a number, such as the `lam` of its own solve, or all one λ with "
            f'JointProblem(…, lam="{penalty.lam}").'
        )


def _shared_names(problems: Sequence[Problem]) -> tuple[list[str] | None, list[Any]]:
    """The labels of y if the models state any, and each dataset's index into y."""
    stated = []
    for number, problem in enumerate(problems):
        with _blaming(number):
            stated.append(problem.model._stated_names(problem))
    if None in stated and any(stated):
        raise InputError(
            f"The model of dataset {stated.index(None)} has no names for its parameters, but others have. "
            "Give it `names`, which say what is shared."
        )
    if None in stated:
        return None, [slice(None if names is None else 0) for names in stated]
    places = {name: j for j, name in enumerate(dict.fromkeys(name for names in stated for name in names or ()))}
    return list(places), [np.array([places[name] for name in names or ()], dtype=int) for names in stated]


@contextmanager
def _blaming(number: int) -> Iterator[None]:
    """Says which dataset a fault is in."""
    try:
        yield
    except (InputError, ModelError) as error:
        raise type(error)(f"{'In' if isinstance(error, InputError) else 'in'} dataset {number}: {error}") from None
