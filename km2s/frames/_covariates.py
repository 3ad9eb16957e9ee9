"""Covariates, from a list of columns or a formula, encoded once."""

import ast
import re
from collections.abc import Iterable, Mapping

import numpy as np
from attrs import frozen

from km2s._extras import require
from km2s.core import DataError, FloatArray, IntArray, warn
from km2s.frames._coding import covariate_levels, is_numeric, numbers, text_of
from km2s.frames._columns import Column, Level

MAX_COLUMNS = 2_000
MAX_ENTRIES = 1_000_000_000
_NOT_COLUMNS = {"Treatment", "Sum", "Helmert", "Poly", "Diff", "int", "float"}


@frozen(eq=False)
class Variable:
    """A number, shape (n,), or dummies, shape (n, j), with a name for each column.

    A category's first level has no dummy, and `reference` is its name.
    """

    values: FloatArray
    columns: tuple[str, ...]
    reference: str | None = None


def encode(columns: Iterable[Column]) -> dict[str, Variable]:
    """Each column as a number or as dummies."""
    parts = {c.name: numbers(c) if is_numeric(c) else covariate_levels(c) for c in columns}
    width = sum(len(part[1]) - 1 if isinstance(part, tuple) else 1 for part in parts.values())
    for part in parts.values():
        _require_size(len(part[0] if isinstance(part, tuple) else part), width)
    return {
        name: _dummies(name, *part) if isinstance(part, tuple) else Variable(part, (name,))
        for name, part in parts.items()
    }


def _dummies(name: str, codes: IntArray, levels: list[Level]) -> Variable:
    values = (codes == np.arange(1, len(levels))[:, None]).astype(np.float64).T
    reference, *others = (f"{name}: {text_of(level)}" for level in levels)
    return Variable(values, tuple(others), reference)


def _require_size(rows: int, width: int) -> None:
    if width > MAX_COLUMNS or rows * width > MAX_ENTRIES:
        raise DataError(
            f"The covariates make {width:,} columns on {rows:,} rows, and the limits are "
            f"{MAX_COLUMNS:,} columns and {MAX_ENTRIES:,} entries. Merge categories or drop some."
        )


def formula_columns(formula: str) -> list[str]:
    """The names that a formula takes from the data."""
    require("formulaic", "formula")
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(formula)
        if not isinstance(parsed, SimpleFormula):
            raise DataError(f"covariates takes a formula's right-hand side only; got {formula!r}.")
        factors = [(f.eval_method.value, f.expr) for term in parsed for f in term.factors]
        found = [[text] if how == "lookup" else _names_in(text) for how, text in factors]
    except (FormulaicError, SyntaxError) as error:
        raise DataError(
            f"The formula {formula!r} cannot be read: {str(error).splitlines()[0]} Join terms with "
            "+, wrap arithmetic in I(), or pass a list of names."
        ) from error
    if power := re.search(
        r"(?:^|[+*:]\s*)(\w+)\s*(?:\^|\*\*)\s*(\d+)", re.sub(r"\(.*?\)", "()", formula)
    ):
        warn(
            f"In a formula a bare power of {power[1]} is {power[1]} itself. Write "
            f"I({power[1]}**{power[2]})."
        )
    return list(dict.fromkeys(name for names in found for name in names))


def _names_in(code: str) -> list[str]:
    """The columns in one factor. formulaic's own list misses those inside poly() and its kin."""
    tree = ast.parse(re.sub(r"`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", code))
    names, functions = [], set()
    for node in ast.walk(tree):  # Parents come before their children.
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                names.append(name)
                functions.add(node.func)
            case (
                ast.Call(func=function)
                | ast.Attribute(value=ast.Name(id="np" | "contr") as function)
            ):
                functions.add(function)
            case ast.Name(id=name) if node not in functions and name not in _NOT_COLUMNS:
                names.append(name)
    return names


def encode_formula(formula: str, columns: Mapping[str, Column], rows: int) -> dict[str, Variable]:
    """The terms of a formula. Its columns are cleaned first, just as those in a list are."""
    import pandas
    from formulaic import model_matrix
    from formulaic.errors import FormulaicError

    data: dict[str, object] = {}
    for name, column in columns.items():
        wrapped = re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula)
        if column.values.dtype == bool:
            data[name] = column.values
        elif is_numeric(column) and not wrapped:
            data[name] = numbers(column)
        else:
            data[name] = pandas.Categorical.from_codes(*covariate_levels(column), column.ordered)
    frame = pandas.DataFrame(data, index=range(rows))
    try:
        with np.errstate(all="ignore"):
            matrix = model_matrix(formula, frame, na_action="ignore", output="sparse", context={})
    except (FormulaicError, ValueError) as error:
        hint = " A power is written **." if "^" in formula else ""
        raise DataError(f"The formula {formula!r} cannot be evaluated: {error}{hint}") from error
    _require_size(*matrix.shape)
    variables = {}
    for term, places in matrix.model_spec.term_indices.items():
        values = matrix[:, places].toarray()
        if bad := np.count_nonzero(~np.isfinite(values).all(axis=1)):
            raise DataError(
                f"The term {term} of the formula is NaN or infinite in {bad:,} rows, as the log of "
                "zero is. Change the term, or filter those rows out."
            )
        if str(term) != "1" and places:
            if not np.ptp(values, axis=0).any():
                warn(
                    f"The term {term} of the formula is the same in every row, so it adjusts for "
                    "nothing. Check the labels in it. Text that holds numbers is read as numbers."
                )
            names = tuple(matrix.model_spec.column_names[i] for i in places)
            variables[str(term)] = Variable(values, names)
    return variables
