"""The exceptions and the warning that users see."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy, so commands print it without a traceback."""


class ModelError(ArithmeticError):
    """The model cannot be evaluated at this y: it overflowed, or y is outside its domain."""


class ConvergenceWarning(UserWarning):
    """A solve ended in a way that makes its numbers doubtful."""
