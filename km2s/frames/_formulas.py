"""Covariates from a formula, which means what formulaic says it means."""

import ast
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from attrs import frozen

from km2s._extras import require
from km2s.core import BoolArray, DataError, warn
from km2s.frames._coding import MAX_LEVELS, covariate_levels, covariate_numbers, is_numeric
from km2s.frames._columns import Column
from km2s.frames._covariates import MAX_COLUMNS, Variable, require_size

_NOT_COLUMNS = {"Treatment", "Sum", "Helmert", "Poly", "Diff", "int", "float"}
_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""


@frozen(eq=False)
class Formula:
    """A right-hand side that has been parsed, and the `columns` that it takes from the data."""

    text: str
    terms: Any  # formulaic's, as are the factors below. It is optional, and so untyped here.
    columns: list[str]

    @staticmethod
    def of(text: str, known: Iterable[object]) -> "Formula":
        require("formulaic", "formula")
        import formulaic

        for name in (n for n in known if isinstance(n, str) and re.fullmatch(r"\w+(\.\w+)+", n)):
            alone = rf"{_QUOTED}|(?<![\w.])({re.escape(name)})(?![\w.(])"
            text = re.sub(alone, lambda found: f"`{found[1]}`" if found[1] else found[0], text)
        _require_few_terms(text)
        try:
            terms = formulaic.Formula(text)
            if not isinstance(terms, formulaic.SimpleFormula):
                raise DataError(f"covariates takes a formula's right-hand side only; got {text!r}.")
            found = _columns_in(terms)
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise DataError(
                f"The formula {text!r} cannot be read: {str(error).splitlines()[0]}",
                "Join terms with +, wrap arithmetic in I(), or pass a list of names.",
            ) from error
        bare = re.sub(r"\(.*?\)", "()", text)
        if power := re.search(r"(?:^|[+*:]\s*)(\w+)\s*(?:\^|\*\*)\s*(\d+)", bare):
            warn(
                f"In a formula a bare power of {power[1]} is {power[1]} itself.",
                remedy=f"Write I({power[1]}**{power[2]}).",
                kind="coding",
            )
        return Formula(text, terms, list(dict.fromkeys(found)))

    @property
    def uses(self) -> dict[str, set[str]]:
        """The columns in each term."""
        return {str(term): set(_columns_in([term])) for term in self.terms}

    def undefined(self, columns: Mapping[str, Column], rows: int) -> dict[str, BoolArray]:
        """The rows in which each factor is NaN or infinite. A design too large is refused here."""
        from formulaic import SimpleFormula
        from formulaic.parser.types import Term

        frame, widths, gaps = self._frame(columns, rows), {}, {}
        for factor in _factors(self.terms):
            if _is_lookup(factor):
                widths[factor] = len(getattr(frame[factor.expr].dtype, "categories", ())) - 1
                continue
            _refuse_logical_sums(factor.expr, [name for name in frame if frame[name].dtype == bool])
            dropped: set[int] = set()
            matrix = self._matrix(SimpleFormula([Term([factor])]), frame, dropped)
            widths[factor], gap = matrix.shape[1] - 1, np.isin(np.arange(rows), list(dropped))
            gap[~gap] = ~np.isfinite(np.asarray(abs(matrix).sum(axis=1)).ravel())
            if gap.any():
                gaps[factor.expr] = gap
        least = (math.prod(max(widths.get(f, 1), 1) for f in term.factors) for term in self.terms)
        require_size(rows, sum(least) - 1)
        return gaps

    def encode(self, columns: Mapping[str, Column], rows: int) -> dict[str, Variable]:
        """The terms. Their columns are cleaned first, just as those in a list are."""
        matrix = self._matrix(self.terms, self._frame(columns, rows), None)
        require_size(*matrix.shape)
        variables = {}
        for term, places in matrix.model_spec.term_indices.items():
            if str(term) != "1" and places:
                values = matrix[:, places].toarray()
                if not np.ptp(values, axis=0).any():
                    warn(
                        f"The term {term} of the formula is the same in every row, so it adjusts "
                        "for nothing.",
                        remedy="Check the labels in it. Text that holds numbers is read as "
                        "numbers.",
                        kind="coding",
                    )
                names = tuple(matrix.model_spec.column_names[i] for i in places)
                variables[str(term)] = Variable(values, names, levels=_levels_in(term, names))
        return variables

    def is_category(self, name: str) -> bool:
        """Whether the formula has this column inside C()."""
        return bool(re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", self.text))

    def _frame(self, columns: Mapping[str, Column], rows: int) -> Any:
        import pandas

        data: dict[str, object] = {}
        for name in self.columns:
            column = columns[name]
            wrapped = self.is_category(name)
            if column.values.dtype == bool:
                data[name] = column.values
            elif is_numeric(column) and not (wrapped and column.levels):
                values = covariate_numbers(column)
                whole = (
                    wrapped and (values == values.round()).all()
                )  # So that its levels read well.
                data[name] = values.astype(np.int64) if whole else values
            else:
                data[name] = pandas.Categorical.from_codes(
                    *covariate_levels(column), column.ordered
                )
        return pandas.DataFrame(data, index=range(rows))

    def _matrix(self, terms: Any, frame: Any, dropped: set[int] | None) -> Any:
        from formulaic import errors, model_matrix

        action = "ignore" if dropped is None else "drop"
        try:
            with np.errstate(all="ignore"):
                return model_matrix(
                    terms,
                    frame,
                    na_action=action,
                    drop_rows=dropped,
                    output="sparse",
                    context={"C": _category},
                )
        except (errors.FormulaicError, ValueError) as error:
            hint = " A power is written **." if "^" in self.text else ""
            raise DataError(
                f"The formula {self.text!r} cannot be evaluated: {error}{hint}"
            ) from error


def _levels_in(term: Any, names: Iterable[str]) -> dict[str, tuple[str, str]]:
    """The column and the level behind each dummy of a term, which formulaic names as x[T.level]."""
    columns = _columns_in([term])
    if len(columns) != 1 or str(term) not in (columns[0], f"C({columns[0]})"):
        return {}
    found = (re.fullmatch(rf"{re.escape(str(term))}\[(?:T\.)?(.*)\]", name) for name in names)
    return {dummy[0]: (columns[0], dummy[1]) for dummy in found if dummy}


def _category(data: Any, *arguments: Any, **options: Any) -> Any:
    """formulaic's C, with a limit on the levels, and infinity as missing."""
    import pandas
    from formulaic.transforms import C

    values = pandas.Series(data)
    if (count := values.nunique()) > min(MAX_LEVELS, max(30, len(values) // 2)):
        raise ValueError(f"C() would make {count:,} categories of {len(values):,} rows.")
    finite = values.where(np.isfinite(values)) if values.dtype.kind == "f" else values
    return C(finite, *arguments, **options)


def _factors(terms: Any) -> list[Any]:
    factors = dict.fromkeys(factor for term in terms for factor in term.factors)
    return [factor for factor in factors if factor.eval_method.value != "literal"]


def _columns_in(terms: Any) -> list[str]:
    found = ([f.expr] if _is_lookup(f) else _names_in(f.expr) for f in _factors(terms))
    return [name for names in found for name in names]


def _is_lookup(factor: Any) -> bool:
    return bool(factor.eval_method.value == "lookup")


def _parsed(code: str) -> ast.Module:
    return ast.parse(re.sub(r"`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", code))


def _names_in(code: str) -> list[str]:
    """The columns in one factor. formulaic's own list misses those inside poly() and its kin."""
    names, functions = [], set()
    for node in ast.walk(_parsed(code)):  # Parents come before their children.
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


def _refuse_logical_sums(code: str, booleans: list[str]) -> None:
    def logical(node: ast.expr) -> bool:
        match node:
            case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(name)]):
                return name in booleans
            case ast.UnaryOp(op=ast.Invert(), operand=inner):
                return logical(inner)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.Mult()):
                return logical(node.left) and logical(node.right)
        return isinstance(node, ast.Compare)

    for node in ast.walk(_parsed(code)):
        match node:
            case ast.BinOp(left, ast.Add() | ast.Sub(), right) if logical(left) and logical(right):
                raise DataError(
                    f"In {code}, booleans are added, which numpy reads as a logical or.",
                    "For their sum write I(1*a + b), and for either of them I(a | b).",
                )


def _require_few_terms(text: str) -> None:
    """Count the terms from the operators alone, since merely to list too many takes minutes."""

    def count(node: ast.expr) -> int:
        if not isinstance(node, ast.BinOp):
            return 1
        left, right = count(node.left), count(node.right)
        match node.op, node.right:
            case ast.Pow(), ast.Constant(int(power)):
                terms = sum(math.comb(left, k) for k in range(1, min(power, left) + 1))
                return max(terms, left ** min(power, 20) // 100)
            case ast.Mult(), _:
                return left + right + left * right
            case ast.MatMult(), _:
                return left * right
        return left + right

    plain = re.sub(_QUOTED, "x", text).replace("^", "**").replace(":", "@")
    terms = 0
    with suppress(SyntaxError, RecursionError, MemoryError):  # formulaic has the last word.
        terms = count(ast.parse(" ".join(plain.split()), mode="eval").body)
    if terms > MAX_COLUMNS + 1:
        raise DataError(
            f"The formula expands to some {terms:,} terms, and the limit is {MAX_COLUMNS:,} "
            "columns.",
            "Name the interactions that you want.",
        )
