"""The version of stored results, and all that opens those of earlier versions.

Each version only adds to the one before, so an older dataset or work folder is read with defaults for what it lacks. It
stays as it is until a run or a merge has something to add.

2. The codes of warnings, further keys of `[output]` with their variables, the last axes `part` and `dataset` of x, the
   maps of a study over rows, and more state in a checkpoint.
3. Compressed chunks with checksums, the attribute `value_sums`, the `dependencies` of each run, and the user's own axes
   of x with their coordinates; `x_std` and `x_samples`; and `defaults` in the layout.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

FORMAT_VERSION = 3

#: A study whose layout does not say `defaults` was begun when these were the defaults, and keeps them: this criterion,
#: this rule for λ of a built-in problem under it, and λ = 0 for a factory's problem that has an L but no λ.
FORMER_CRITERION, FORMER_RULE = "residual", "gcv"
#: A checkpoint's names for fields of the state, where the fields have been renamed since.
CHECKPOINT_NAMES = {"max_tolerance": "ceiling", "refuted_tolerance": "doubted_at", "setup_point": "anchor"}
# The modules in which pickles of versions 1 and 2 look for `Result`.
_FORMER_HOMES = ("parvarpro.varpro", "parvarpro.varpro.result", "parvarpro.outer.result")
# Results of version 1 were stored without codes, and have only their messages, whose wording can no longer change.
_STORED_PHRASES = {
    "the start cannot be evaluated": "bad-start",
    "The result is the last good iterate": "model-failure",
    "although its gradient is not zero": "stalled",
    "not converged after": "max-iterations",
    "the blur collapsed": "degenerate-model",
    "ran to the limit of the PSF": "degenerate-model",
    "ran to the end of its range": "lam-at-limit",
    "the criterion is flat in": "unidentified",
    "the fit does not depend on": "unidentified",
    "the fit cannot tell": "unidentified",
    "not a minimum. The start lies": "maximum",
    "cannot be told from pure noise": "no-signal",
    "Warning: y may be far from the true blur": "biased-criterion",
    "Warning: y is the best for this lam only": "depends-on-lam",
    "Warning: the last inner solve was too loose": "loose-solve",
    "disagree with finite differences": "wrong-derivatives",
    "Warning: the columns of A differ in length": "unscaled-columns",
    "inner solves missed their tolerance": "unfinished-solves",
    "Warning: the blur leaves no frequency": "noise-hidden",
    "Warning: the blur is too narrow": "narrow-blur",
    "Warning: the result overshoots": "overshoot",
    "Warning: the criterion is nearly flat": "vague-blur",
}


def recovered_codes(status: str, message: str) -> str:
    """`joined_codes` for a result that was stored without any."""
    codes = list(dict.fromkeys(code for phrase, code in _STORED_PHRASES.items() if phrase in message))
    if not codes and status == "failed":
        return "exception"
    return " ".join(codes) or ("unclassified" if "Warning:" in message else "")


def upgraded_result(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled `Result` of any version."""
    from parvarpro.notices import Notice

    if "warnings" in state:
        return state
    codes = recovered_codes(state["status"], state["message"]).split()
    return state | {"warnings": [Notice(code, state["message"], "") for code in codes]}


class _FormerHome(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name != "Result":
            raise AttributeError(name)
        return import_module("parvarpro").Result


def keep_pickles_loadable() -> None:
    """Lets pickle find `Result` where it once was. Imports nothing."""
    for name in _FORMER_HOMES:
        sys.modules.setdefault(name, _FormerHome(name))
