"""A guess's error, and the verdict on it."""

import math
from typing import Any, TypeAlias

Finding: TypeAlias = dict[str, Any]

# The largest relative error for each verdict.
_VERDICTS = ((0.01, "recovered"), (0.5, "roughly"), (math.inf, "not recovered"))


def finding(error: float, size: float) -> Finding:
    if size == 0:
        return unscored("the objective is flat")
    relative = float(error) / float(size)
    if not math.isfinite(relative):
        return unscored(_VERDICTS[-1][1])
    verdict = next(words for most, words in _VERDICTS if relative <= most)
    return {"verdict": verdict, "error": relative, "absolute_error": float(error)}


def unscored(verdict: str) -> Finding:
    return {"verdict": verdict, "error": None, "absolute_error": None}


def cell(found: Finding | None) -> str:
    if found is None:
        return ""
    error = found["error"]
    return str(found["verdict"]) + ("" if error is None else f" ({error:.2g})")
