"""The exceptions and the warnings that users see."""


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy, so commands print it without a traceback.

    Notes
    -----
    It is a `ValueError`. Where a function of the user's raised an exception, that is its `__cause__`.
    """


class ModelError(ArithmeticError):
    """The model cannot be evaluated at this y: it overflowed, or y is outside its domain."""


class ConvergenceWarning(UserWarning):
    """A solve ended in a way that makes its numbers doubtful.

    Notes
    -----
    `Result.warnings` holds the same as data.
    """


class SettingWarning(UserWarning):
    """A setting was given that the solve has no use for, or could not follow. The numbers are not in doubt.

    Notes
    -----
    `Result.warnings` holds the same as data, under the code "unused-setting". `deblur` also raises it for its notes.
    """


class DataWarning(UserWarning):
    """A file was read in a way that its owner should check, and that the message names.

    Notes
    -----
    Where a study or `deblur` reads the file, `Result.warnings` holds the same under the code "doubtful-data".
    """
