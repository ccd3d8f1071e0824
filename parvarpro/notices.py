"""Warnings as data. A result's message is rendered from them, and programs look at their codes."""

from collections.abc import Iterable
from dataclasses import dataclass, field

UNUSED_SETTING = "unused-setting"
BAD_PIXELS = "bad-pixels"
PSF_CHOSEN, DISPLAY_CURVE = "psf-chosen", "display-curve"
#: The codes that put no number in doubt.
NOTES = (UNUSED_SETTING, BAD_PIXELS, PSF_CHOSEN, DISPLAY_CURVE, "columns", "missing-data", "recovered", "below-zero")

#: The codes that a result may carry, which docs/warnings.md explains.
CODES = (
    "exception",
    "bad-start",
    "model-failure",
    "stalled",
    "max-iterations",
    "degenerate-model",
    "collapse",
    "lam-at-limit",
    "unidentified",
    "maximum",
    "local-minimum",
    "weak-term",
    "at-infinity",
    "ambiguous-lam",
    "small-lam",
    "recovered",
    "biased-criterion",
    "depends-on-lam",
    "loose-solve",
    "wrong-derivatives",
    "real-data",
    "unscaled-columns",
    "unfinished-solves",
    "record-restarted",
    "not-counts",
    "overdispersed",
    "huge-outlier",
    "psf-truncated",
    "psf-wrapped",
    "columns",
    "missing-data",
    "doubtful-data",
    "uneven-axis",
    BAD_PIXELS,
    "few-pixels",
    "negative-data",
    "below-zero",
    "no-signal",
    "noise-hidden",
    "narrow-blur",
    "overshoot",
    "vague-blur",
    "psf-misfit",
    "no-zeros",
    DISPLAY_CURVE,
    PSF_CHOSEN,
    "object-cut-off",
    "no-profile",
    "lower-minimum",
    "second-minimum",
    "unfinished-profile",
    "unclassified",
    UNUSED_SETTING,
)


@dataclass(frozen=True)
class Notice:
    """One thing that the user of a result should know.

    Attributes
    ----------
    code : str
        A fixed word for programs to test, such as "unfinished-solves".
    message : str
        What is the matter.
    remedy : str
        What to do about it.
    key : str or None
        The setting that an "unused-setting" is about.
    """

    code: str
    message: str
    remedy: str
    key: str | None = field(default=None, repr=False)

    @property
    def is_doubt(self) -> bool:
        """Whether it puts the numbers in doubt."""
        return self.code not in NOTES

    def __str__(self) -> str:
        return f"{self.message}. {self.remedy}"


def unused(key: str, reason: str, remedy: str = "Remove it.") -> Notice:
    """The notice for a setting without effect. `reason` follows the words "KEY has no effect"."""
    return Notice(UNUSED_SETTING, f"{key} has no effect {reason}", remedy, key)


def rendered(outcome: str | Notice, notices: Iterable[Notice]) -> str:
    """A result's message: how it ended, and then its further notices."""
    message = str(outcome)
    for notice in notices:
        message = f"{message.rstrip('.')}. {'Warning' if notice.is_doubt else 'Note'}: {notice}"
    return message


def joined_codes(notices: Iterable[Notice]) -> str:
    """The codes as a dataset stores them: each once, with spaces between."""
    return " ".join(dict.fromkeys(notice.code for notice in notices))


def has_doubts(codes: str) -> bool:
    """Whether any of the stored codes puts the numbers in doubt."""
    return any(code not in NOTES for code in codes.split())
