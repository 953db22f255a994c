"""Checks of scalar options, shared by every public entry point."""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

_P = ParamSpec("_P")
_R = TypeVar("_R")

# What other packages call our options.
_SYNONYMS = {
    "q": ("tau", "taus", "quantile", "quantiles", "p", "prob"),
    "alpha": ("level", "confidence_level", "conf_level", "sig"),
    "bandwidth": ("h", "bw"),
    "groups": ("cluster", "clusters", "cov_type", "cov_kwds"),
    "weights": ("sample_weight", "pweights", "var_weights", "w"),
    "freq_weights": ("fweights", "counts"),
    "left": ("lower", "ll"),
    "right": ("upper", "ul"),
    "rng": ("seed", "random_state"),
    "n_draws": ("reps", "n_boot", "n_resamples", "B", "R"),
}


def reject_unknown(where: str, given: Collection[str], known: Collection[str]) -> None:
    """Raise a TypeError for the first unknown keyword, and suggest the right one."""
    for name in given:
        if name in known:
            continue
        guesses = [right for right, others in _SYNONYMS.items() if name in others and right in known]
        guesses = guesses or difflib.get_close_matches(name, list(known), n=1)
        hint = f"Did you mean {guesses[0]!r}?" if guesses else f"It takes: {', '.join(known) or 'none'}."
        raise TypeError(f"{where}() got an unexpected keyword argument {name!r}. {hint}")


def suggest_keywords(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Decorate a function so that an unknown keyword gets a suggestion."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        reject_unknown(function.__name__, kwargs, known)
        return function(*args, **kwargs)

    return checked


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_probability(value: Any, name: str) -> float:
    if is_number(value) and 0 < value < 1:
        return float(value)
    hint = f" For {value:g}%, pass {value / 100:g}." if is_number(value) and 1 < value < 100 else ""
    raise ValueError(f"{name} must be a number strictly between 0 and 1; got {value!r}.{hint}")


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= minimum:
        return int(value)
    raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")


def check_bandwidth(value: Any, rules: Collection[str] = ("auto", "whang")) -> str | float:
    if isinstance(value, str) and value in rules:
        return value
    if is_number(value) and 0 < value < math.inf:
        return float(value)
    names = ", ".join(map(repr, rules))
    raise ValueError(f"bandwidth must be {names} or a positive, finite number; got {value!r}.")
