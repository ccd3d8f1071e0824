"""What a plan is: an immutable record of the parts of one solve, each with its reason."""

from typing import NamedTuple


class Choice(NamedTuple):
    """The word for a part, and a phrase that says what the part does and why it was chosen."""

    word: str
    phrase: str


class Plan(NamedTuple):
    """The parts that run in a solve. It prints as a few plain lines.

    Attributes
    ----------
    method : Choice
        Variable projection, or one of its rivals.
    criterion, lam : Choice
        What y minimizes, and where λ comes from. Each choice has a `word` for programs and a `phrase` for people.
    determinant : Choice or None
        Under the marginal likelihood's gradient, the source of its traces: "factor", "sparse factor" or "probes".
    bias, afterwards : Choice or None
        What is done about the penalty's bias of y, and whether x is solved for again once y is found.
    inner : Choice
        The solver for x: "transform", "direct" or "iterative".
    schedule : Choice
        The tolerances of that solver.
    bounds, likelihood, weights : Choice or None
        What wraps that solver: for bounds on x, for a likelihood, and for an L whose weights follow x.
    jacobian : Choice
        The source of the model in y: "columns", "symbols", "joint", "eliminated", "full space", "fixed x",
        "differences" or "none".
    step, acceleration : Choice
        The rule for the steps in y, and when they are extrapolated.
    stop : Choice or None
        Set where the steps end at a length that the application calls negligible.
    recoveries : tuple of str
        What may be tried where the steps end badly: "restart", "limit" and "lam".
    backend : str
        Where iterative solves run.
    """

    criterion: Choice
    lam: Choice
    determinant: Choice | None
    bias: Choice | None
    afterwards: Choice | None
    inner: Choice
    schedule: Choice
    bounds: Choice | None
    likelihood: Choice | None
    weights: Choice | None
    jacobian: Choice
    step: Choice
    acceleration: Choice
    recoveries: tuple[str, ...]
    backend: str
    #: The checks of the last iterate that only some solves need.
    checks: tuple[str, ...]
    #: Whether the steps are an object of study, which no part may replace by quicker ones.
    keeps_iterates: bool
    #: Whether BLAS threads pay.
    uses_threads: bool
    #: The standard deviations are worked out unasked for a result that is "printed", "pickled", or "never".
    deviations: str
    #: After a solve on several ranks, they are worked out "at once", or later by "one rank" or by "all ranks".
    deviations_by: str
    method: Choice = Choice("varpro", "variable projection")
    stop: Choice | None = None

    def __str__(self) -> str:
        lines = {
            "method": None if self.method.word == "varpro" else self.method,
            "y minimizes": self.criterion,
            "λ": self.lam,
            "x": self.inner,
            "tolerances": self.schedule if self.inner.word == "iterative" else None,
            "bounds on x": self.bounds,
            "likelihood": self.likelihood,
            "weights of L": self.weights,
            "model in y": self.jacobian,
            "traces": self.determinant,
            "steps": None if self.jacobian.word == "none" else self.step,
            "acceleration": self.acceleration if self.acceleration.phrase else None,
            "stop": self.stop,
            "recovery": Choice("", "; ".join(map(_RECOVERIES.__getitem__, self.recoveries)) or "none"),
            "bias of y": self.bias,
            "afterwards": self.afterwards,
        }
        return "\n".join(f"{label + ':':14}{choice.phrase}" for label, choice in lines.items() if choice)

    def __repr__(self) -> str:
        return str(self)


_RECOVERIES = {
    "guess": "a search of the spectrum for a better start",
    "restart": "a search from a dead end or a poor fit",
    "limit": "a leap where a parameter runs to infinity",
    "lam": "a last scan of λ",
}
