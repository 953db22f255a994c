"""Formulas, through the engine that statsmodels is set to: the design of a frame, and of new rows."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels.formula

from selqr._regression.data import MAX_COLUMNS, check_columns, to_floats, to_pandas

# Digits with the marks that spreadsheets add: separators, currency and per cent signs, brackets.
_NUMBER = re.compile(
    r"[\s(]*[-+\u2212]?[$€£¥]?\s*[-+]?(\d[\d.,'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£¥]?[\s)]*"
)


def current_engine() -> str:
    return str(getattr(getattr(statsmodels.formula, "options", None), "formula_engine", "patsy"))


def to_frame(data: Any, name: str = "data") -> pd.DataFrame:
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        scalars = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame(
            {key: to_pandas(value) for key, value in data.items()}, index=[0] if scalars else None
        )
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    raise TypeError(
        f"{name} must be a pandas or Polars DataFrame, or a dict of columns; got {type(data).__name__}."
    )


def mentions(formula: str, name: Any) -> int:
    return (
        len(re.findall(rf"(?<![\w.]){re.escape(name)}(?!\w)", formula))
        if isinstance(name, str) and name in formula
        else 0
    )


def plain_columns(formula: str, data: pd.DataFrame) -> pd.DataFrame:
    """A copy of the columns that the formula may use, in NumPy's types, which both engines read alike."""
    everything = re.search(r"[~+(]\s*\.\s*($|[-+):*])", formula)  # formulaic's "all other columns"
    names = [name for name in data.columns if everything or mentions(formula, name)]
    if len(set(names)) < len(names):
        raise ValueError(
            f"data has more than one column named {next(n for n in names if names.count(n) > 1)!r}."
        )
    index = data.index if data.index.is_unique else pd.RangeIndex(len(data))
    columns = {name: _plain(data[name], name) for name in names}
    return pd.DataFrame(
        {name: pd.Series(values, index, values.dtype, copy=True) for name, values in columns.items()}, index
    )


def _plain(column: pd.Series, name: str) -> Any:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "mM":
        return column.array
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return column.to_numpy(dtype=float if dtype.kind == "f" else None)
    gaps = column.isna().to_numpy()
    kind = pd.api.types.infer_dtype(column.to_numpy(dtype=object), skipna=True)
    if kind in ("integer", "boolean") and not gaps.any():
        return column.to_numpy(dtype=np.int64 if kind == "integer" else bool)
    if kind in ("integer", "floating", "mixed-integer-float", "integer-na", "decimal"):
        return to_floats(column, f"column {name!r}")
    return np.where(gaps, np.array(None), column.to_numpy(dtype=object))


def check_factors(formula: str, frame: pd.DataFrame) -> None:
    """Refuse, before any matrix is built, text that is really numbers and factors with too many levels."""
    for name, column in frame.items():
        quoted = rf"(?:Q\(['\"]|`)?{re.escape(str(name))}(?:['\"]\)|`)?"
        bare = re.search(
            rf"(^|[~+*:/(])\s*{quoted}\s*($|[-~+*:/)])",
            re.sub(rf"\b(?!Q\()\w+\(\s*{quoted}\s*\)", "", formula),
        )
        declared = re.search(rf"\bC\(\s*{quoted}\s*[,)]", formula)
        if not declared and not (bare and column.dtype.kind in "OMm"):
            continue
        if not declared and column.dtype.kind in "Mm":
            raise ValueError(
                f"Column {name!r} holds dates or durations. Convert it to a "
                f"number, or write C({name}) for a factor."
            )
        levels = column.dropna().unique()
        if not declared and column.dtype == object and len(levels) > 1:
            numeric = [
                value
                for value in levels[:500]
                if _NUMBER.fullmatch(str(value)) and not isinstance(value, bool | np.bool_)
            ]
            many = len(levels) > 12 or any(re.search(r"\d[.,]\d", str(value)) for value in numeric)
            if len(numeric) >= 0.8 * len(levels[:500]) and many:
                comma = (
                    " (with a decimal comma or thousands separator)"
                    if any("," in str(v) for v in numeric)
                    else ""
                )
                raise ValueError(
                    f"Column {name!r} holds numbers as text{comma}, such as "
                    f"{numeric[0]!r}. Convert it, as with "
                    f"pandas.to_numeric or read_csv(decimal=','), or write C({name}) if it is a factor."
                )
        if len(levels) > MAX_COLUMNS:
            check_columns(len(levels), f"The factor {name!r} would make")


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula with what it learnt from the data: levels, centres, knots.

    `frame` holds only the columns used, and `namespace` only the outside names used. The same
    ``Formula.learn(text, frame, namespace, engine)`` rebuilds it.
    """

    text: str
    frame: pd.DataFrame
    namespace: dict[str, Any]
    engine: str
    spec: Any

    @classmethod
    def learn(
        cls, text: str, frame: pd.DataFrame, namespace: dict[str, Any], engine: str
    ) -> tuple["Formula", pd.DataFrame, pd.DataFrame]:
        """The formula, and the response and design of the rows with no missing value."""
        if "~" not in text or not text.split("~")[0].strip():
            raise ValueError(f"formula must have the form 'response ~ terms'; got {text!r}.")
        with np.errstate(divide="ignore", invalid="ignore"):
            if engine == "formulaic":
                import formulaic

                sides = formulaic.model_matrix(text, frame, context=namespace)
                endog, exog, spec = pd.DataFrame(sides.lhs), pd.DataFrame(sides.rhs), sides.rhs.model_spec
            else:
                infos = patsy.incr_dbuilders(text, lambda: iter([frame]), patsy.EvalEnvironment([namespace]))
                check_columns(len(infos[1].column_names), "The formula would make")
                endog, exog = patsy.build_design_matrices(infos, frame, return_type="dataframe")
                spec = infos[1]
        if endog.shape[1] != 1:
            response = text.split("~")[0].strip()
            raise ValueError(
                f"The response {response!r} must be one column of numbers, not text, booleans or a factor."
            )
        return cls(text, frame, namespace, engine, spec), endog, exog

    def design(self, data: Any) -> pd.DataFrame:
        """The design of new rows, in their order and with their index; NaN where a value is missing."""
        if isinstance(data, pd.Series):
            data = (
                data.to_frame()
                if data.name in self.frame.columns
                else pd.DataFrame([data.to_dict()], [data.name])
            )
        data = to_frame(data, "exog")
        terms = self.text.split("~", 1)[1]
        frame = plain_columns(terms, data).reset_index(drop=True)
        for name in self.frame.columns:
            if mentions(terms, name) and name not in frame:
                raise ValueError(f"exog lacks the column {name!r}, which the formula uses.")
            if name in frame:
                frame[name] = _like(frame[name], self.frame[name])
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                design = self._apply(frame)
        except patsy.PatsyError as error:
            raise ValueError(
                f"exog does not fit the formula, as with a category not seen in the fit: {error}"
            ) from None
        return design.reindex(frame.index).set_axis(data.index).astype(float)

    def _apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.engine != "formulaic":
            return patsy.build_design_matrices([self.spec], frame, return_type="dataframe")[0]
        from formulaic.errors import DataMismatchWarning

        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)  # or the row would predict as the baseline
            try:
                complete = frame.dropna(subset=[name for name in frame if frame[name].dtype.kind == "O"])
                return pd.DataFrame(self.spec.get_model_matrix(complete, context=self.namespace))
            except DataMismatchWarning as warning:
                raise ValueError(f"exog has a category not seen in the fit: {warning}") from None


def _like(column: pd.Series, learnt: pd.Series) -> pd.Series:
    """New values in the type that the formula learnt from."""
    if isinstance(learnt.dtype, pd.CategoricalDtype):
        unseen = column[column.notna() & ~column.isin(learnt.cat.categories)]
        if len(unseen):
            raise ValueError(
                f"exog column {column.name!r} has a category not seen in the fit: {unseen.iloc[0]!r}."
            )
        return column.astype(object).astype(learnt.dtype)
    if learnt.dtype.kind in "fiu" and column.dtype.kind == "O":
        return pd.Series(to_floats(column, f"exog column {column.name!r}"), column.index)
    return (
        column.astype(object)
        if learnt.dtype == object or isinstance(column.dtype, pd.CategoricalDtype)
        else column
    )


def used_names(formula: str, frame: pd.DataFrame, scopes: list[Mapping[str, Any]]) -> dict[str, Any]:
    """The caller's variables that the formula refers to. `np` is there even if the caller has none."""
    scopes = [*scopes, {"np": np}]
    quoted = re.findall(r"['\"`]([^'\"`]+)['\"`]", formula)
    names = {*re.findall(r"(?<![\w.])[^\W\d]\w*", formula), *quoted} - set(frame.columns)
    return {
        name: next(s[name] for s in scopes if name in s)
        for name in sorted(names)
        if any(name in s for s in scopes)
    }
