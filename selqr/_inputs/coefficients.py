"""The coefficients' names, terms and positions, and the ways of referring to them."""

import difflib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from selqr._inputs.arrays import to_floats, to_pandas
from selqr._numerics.arrays import Array


@dataclass(frozen=True)
class Coefficients:
    """`terms` gives the positions of each term of a formula, and `factors` those of a column's levels."""

    names: list[Any]
    terms: dict[str, list[int]] = field(default_factory=dict)
    factors: dict[str, list[int]] = field(default_factory=dict)

    def positions(self, params: Any) -> list[int]:
        """Of coefficients given by name, position, term or factor; all of them for None."""
        if params is None:
            return list(range(len(self.names)))
        single = isinstance(params, str) or not np.iterable(params)
        positions = [j for item in ([params] if single else params) for j in self._find(item)]
        if not positions or len(set(positions)) < len(positions):
            raise ValueError(f"params must name at least one coefficient, and each once; got {params!r}.")
        return positions

    def named(self, params: Any) -> list[Any]:
        return [self.names[j] for j in self.positions(params)]

    def _find(self, item: Any) -> list[int]:
        count, groups = len(self.names), {**self.factors, **self.terms}
        if isinstance(item, bool | np.bool_):
            raise ValueError("params takes names or positions, not a mask.")
        if item in self.names:
            return [self.names.index(item)]
        if isinstance(item, numbers.Integral) and -count <= int(item) < count:
            return [int(item) % count]
        if isinstance(item, str) and (positions := self._group(item)):
            return positions
        close = difflib.get_close_matches(str(item), list(map(str, [*groups, *self.names])), n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"They are {self.names}."
        raise ValueError(f"params has {item!r}, which is not one of the coefficients or terms. {hint}")

    def _group(self, text: str) -> list[int] | None:
        """Whatever the spaces, since the engines respace a term's code."""
        groups = {str(name).replace(" ", ""): own for name, own in {**self.factors, **self.terms}.items()}
        return groups.get(text.replace(" ", ""))

    def restrictions(self, hypothesis: Any) -> tuple[Array, Array]:
        """R and r of ``R @ params == r``, from any form that `t_test` takes under either engine."""
        try:
            matrix, values = self._parsed(hypothesis)
        except (patsy.PatsyError, ValueError, TypeError) as error:
            hint = " A name that is a number needs backticks." * any(map(_is_numeral, self.names))
            raise ValueError(
                f"hypothesis is not a linear restriction on {self.names}: {error}{hint}"
            ) from None
        if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
            raise ValueError("hypothesis has a value that is not finite.")
        return matrix, values

    def _parsed(self, hypothesis: Any) -> tuple[Array, Array]:
        count = len(self.names)
        if isinstance(hypothesis, Mapping):
            rows = [
                self._parsed(key)[0] if isinstance(key, str) else np.eye(count)[self._find(key)]
                for key in hypothesis
            ]
            shifts = [self._parsed(key)[1][0] if isinstance(key, str) else 0 for key in hypothesis]
            return np.vstack(rows), np.add(list(hypothesis.values()), shifts, dtype=float)
        parts = hypothesis if isinstance(hypothesis, list) else [hypothesis]
        if parts and all(isinstance(part, str) for part in parts):
            # Each name may be bare, or in formulaic's backticks. A bare number is never a name.
            bare = [f"\0{j}" if _is_numeral(name) else str(name) for j, name in enumerate(self.names)]
            quoted = [f"`{name}`" if f"`{name}`" not in bare else f"\0`{name}`" for name in self.names]
            # A term or a factor stands for each of its coefficients.
            whole = [self._group(part) if part not in bare else None for part in parts]
            if any(whole):
                each = [
                    (np.eye(count)[own], np.zeros(len(own))) if own else self._parsed(part)
                    for part, own in zip(parts, whole, strict=True)
                ]
                return np.vstack([rows for rows, _ in each]), np.concatenate([r for _, r in each])
            found = patsy.DesignInfo(bare + quoted).linear_constraint(hypothesis)
            return found.coefs[:, :count] + found.coefs[:, count:], found.constants[:, 0]
        pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2
        if pair or isinstance(hypothesis, pd.Series | pd.DataFrame):
            matrix, values = hypothesis if pair else (hypothesis, 0)
            matrix = np.atleast_2d(as_points(matrix, self.names, "R"))
            values = np.ravel(to_floats(values, "r"))
            hypothesis = matrix, np.repeat(values, len(matrix)) if len(values) == 1 else values
        found = patsy.DesignInfo([str(name) for name in self.names]).linear_constraint(hypothesis)
        return np.array(found.coefs, dtype=float), np.array(found.constants[:, 0], dtype=float)

    def independent_restrictions(self, hypothesis: Any) -> tuple[Array, Array]:
        matrix, values = self.restrictions(hypothesis)
        if np.linalg.matrix_rank(matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)) < len(matrix):
            raise ValueError(
                "hypothesis has restrictions that are empty, or repeat or contradict each other."
            )
        return matrix, values


def _is_numeral(name: Any) -> bool:
    try:
        return bool(np.isfinite(float(str(name))))
    except ValueError:
        return False


def has_names(labels: pd.Index) -> bool:
    """Labels that only count from zero are what pandas gives values that have none."""
    return not labels.equals(pd.RangeIndex(len(labels)))


def as_points(values: Any, names: list[Any], what: str) -> Array:
    """Finite values of the named coefficients along the last axis. Only unnamed ones go by position."""
    mapping, values = isinstance(values, Mapping), to_pandas(values)
    if mapping:
        values = pd.DataFrame(dict(values)) if any(map(np.ndim, values.values())) else pd.Series(dict(values))
    if isinstance(values, pd.Series | pd.DataFrame):
        labels = values.axes[-1]
        if not (absent := [name for name in names if name not in labels]):
            values = values.loc[names] if values.ndim == 1 else values[names]
        elif mapping or has_names(labels):
            raise ValueError(
                f"{what} lacks {absent}; it has {list(labels)}. Pass a plain array to match by position."
            )
    points = np.atleast_1d(to_floats(values, what))
    if points.shape[-1] != len(names) or not np.isfinite(points).all():
        raise ValueError(f"{what} must hold a finite value for each of {names}; its shape is {points.shape}.")
    return points
