"""Kernel sums over each row's neighbours, in tiles, so that no n × n array is ever formed."""

from collections.abc import Iterator

import numpy as np
from attrs import frozen
from numpy.polynomial.polynomial import polyval

from km2s.core import DataError, FloatArray, IntArray

MAX_PAIRS = 10_000_000_000
_KEPT_PAIRS = 50_000_000  # 400 MB. Tiles beyond these are worked out again in each replicate.
_TILE_ROWS = 96
_TILE_PAIRS = 2_000_000


@frozen(eq=False)
class Neighbours:
    """The kernel between rows of one group that are not of one unit. Points are in bandwidths."""

    points: FloatArray
    unit: IntArray
    polynomial: FloatArray
    tiles: list[tuple[IntArray, IntArray]]
    kept: list[FloatArray]

    @classmethod
    def of(cls, points: FloatArray, group: IntArray, unit: IntArray, order: int) -> "Neighbours":
        self = cls(points, unit, _polynomial(order), [], [])
        _require_few(_likely_pairs(points, group) if len(group) ** 2 > MAX_PAIRS else 0)
        pairs = 0
        for rows in np.split(group.argsort(kind="stable"), np.bincount(group).cumsum()[:-1]):
            for tile in _tiles(points, rows, rows):
                self.tiles.append(tile)
                _require_few(pairs := pairs + len(tile[0]) * len(tile[1]))
        sizes = np.cumsum([len(rows) * len(near) for rows, near in self.tiles])
        self.kept.extend(self._kernel(*t) for t in self.tiles[: (sizes <= _KEPT_PAIRS).sum()])
        return self

    def sums(self, values: FloatArray) -> FloatArray:
        """Σⱼ K(xᵢ − xⱼ)·values[j] for each row i, for values of shape (n, k)."""
        result = np.empty_like(values)
        for i, (rows, near) in enumerate(self.tiles):
            kernel = self.kept[i] if i < len(self.kept) else self._kernel(rows, near)
            result[rows] = kernel @ values.take(near, axis=0)
        return result

    def _kernel(self, rows: IntArray, near: IntArray) -> FloatArray:
        kernel: FloatArray = (self.unit[rows, None] != self.unit[near]).astype(np.float64)
        for x in self.points:
            squared = np.minimum((x[rows, None] - x[near]) ** 2, 1.0)
            kernel *= (1 - squared) ** 2
            if len(self.polynomial) > 1:
                kernel *= polyval(squared, self.polynomial)
        return kernel


def _likely_pairs(points: FloatArray, group: IntArray) -> float:
    """Judge the work by the neighbours of fifty rows, so as to refuse before memory is spent."""
    rows = np.random.default_rng(0).integers(len(group), size=50)
    near = ((np.abs(points - points[:, [i]]) < 1).all(axis=0) & (group == group[i]) for i in rows)
    return len(group) * float(np.mean([np.count_nonzero(found) for found in near]))


def _require_few(pairs: float) -> None:
    if pairs > MAX_PAIRS:
        raise DataError(
            f"The kernel would visit over {MAX_PAIRS:,} pairs of rows in each fit, which is the "
            "limit.",
            "Use a narrower bandwidth, or SeriesLogit.",
        )


def _polynomial(order: int) -> FloatArray:
    """P such that (1 − u²)²·P(u²) has no moments of degree 2, 4, ..., order − 2."""
    power = 2 * np.add.outer(np.arange(order // 2), np.arange(order // 2))
    moments = 1 / (power + 1) - 2 / (power + 3) + 1 / (power + 5)
    coefficients: FloatArray = np.linalg.inv(moments)[0].astype(np.float64)
    return coefficients / float(coefficients[0])


def _tiles(
    points: FloatArray, rows: IntArray, near: IntArray
) -> Iterator[tuple[IntArray, IntArray]]:
    """Halve the rows along their widest side, keeping the candidates within reach of each half."""
    own = points[:, rows]
    low, high = own.min(axis=1, keepdims=True), own.max(axis=1, keepdims=True)
    others = points[:, near]
    near = near[((others > low - 1) & (others < high + 1)).all(axis=0)]
    if len(rows) == 1 or (len(rows) <= _TILE_ROWS and len(rows) * len(near) <= _TILE_PAIRS):
        yield rows, near.astype(np.int32)
        return
    for half in np.array_split(rows[own[(high - low).argmax()].argsort()], 2):
        yield from _tiles(points, half, near)
