"""Checks of scalar options, shared by every public entry point."""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, ParamSpec, TypeVar

import numpy as np

_P = ParamSpec("_P")
_R = TypeVar("_R")

# What other packages call our options.
_SYNONYMS = {
    "q": ("tau", "taus", "quantile", "quantiles", "p", "prob"),
    "alpha": ("level", "confidence_level", "conf_level", "sig"),
    "bandwidth": ("h", "bw"),
    "groups": ("cluster", "clusters", "cov_type", "cov_kwds", "psu", "id", "ids"),
    "replicate_weights": ("repweights", "rep_weights"),
    "absorb": ("fe", "fixed_effects", "entity_effects"),
    "block": ("maxlags", "hac", "block_length", "block_size"),
    "weights": ("sample_weight", "pweights", "var_weights", "w"),
    "freq_weights": ("fweights", "counts"),
    "left": ("lower", "ll"),
    "right": ("upper", "ul"),
    "rng": ("seed", "random_state"),
    "n_draws": ("reps", "n_boot", "n_resamples", "B", "R"),
}


def reject_unknown(
    where: str, given: Collection[str], known: Collection[str], advice: Mapping[str, str] | None = None
) -> None:
    """Raise a TypeError for the first unknown keyword. Suggest the right one, or give the `advice` for it."""
    for name in given:
        if name in known:
            continue
        meant = [right for right, others in _SYNONYMS.items() if name in others]
        guesses = [right for right in meant if right in known]
        advised = [advice[right] for right in (name, *meant) if advice and right in advice and not guesses]
        guesses = guesses or difflib.get_close_matches(name, list(known), n=1)
        hint = f"Did you mean {guesses[0]!r}?" if guesses else f"It takes: {', '.join(known) or 'none'}."
        raise TypeError(f"{where}() got an unexpected keyword argument {name!r}. {[*advised, hint][0]}")


def suggest_keywords(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Decorate a function so that an unknown keyword gets a suggestion."""
    return suggest_keywords_or({})(function)


def suggest_keywords_or(advice: Mapping[str, str]) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]:
    """As `suggest_keywords`, with `advice` for keywords that belong somewhere else."""

    def decorate(function: Callable[_P, _R]) -> Callable[_P, _R]:
        known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

        @functools.wraps(function)
        def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
            reject_unknown(function.__name__, kwargs, known, advice)
            return function(*args, **kwargs)

        return checked

    return decorate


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


def check_flag(value: Any, name: str) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= minimum:
        return int(value)
    raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")


def check_bandwidth(
    value: Any, rules: Collection[str] = ("auto", "whang"), name: str = "bandwidth"
) -> str | float:
    if isinstance(value, str) and value in rules:
        return value
    if is_number(value) and 0 < value < math.inf:
        return float(value)
    names = ", ".join(map(repr, rules))
    raise ValueError(f"{name} must be {names} or a positive, finite number; got {value!r}.")
