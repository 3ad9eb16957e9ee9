"""Labels that are probably a slip for another, or a code for a missing value."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from km2s.core import IntArray, warn
from km2s.core.engine import counted, listed
from km2s.frames._columns import Level

_NOT_AVAILABLE = {"na", "n/a", "n.a.", "#n/a", "#na", "null", ".", "?", "??", "#value!", "#ref!"}
_MOST_LEVELS = 30  # Among more, such as towns, real names lie one letter apart.
_LEAST_LETTERS = 4  # Shorter words do too, as "low" and "law" and "arm A" and "arm B" do.
_RARER = 4  # A misspelling is at least so many times rarer than the word.


def check_labels(
    name: str, levels: Sequence[Level], codes: IntArray, fate: str, doubted: Sequence[Level] = ()
) -> None:
    """Warn of such labels among a column's levels, or only among those that are `doubted`.

    `fate` says what becomes of their rows.
    """
    doubted = doubted or levels
    counts = np.bincount(codes, minlength=len(levels)).tolist()
    texts = {v: n for v, n in zip(levels, counts, strict=True) if isinstance(v, str)}
    if suspect := [text for text in texts if text.casefold() in _NOT_AVAILABLE and text in doubted]:
        rows = counted(sum(texts[text] for text in suspect), "row")
        warn(
            f"Column {name!r} has {suspect} in {rows}, which is taken as {fate}.",
            remedy="If it means that the value is missing, make it null.",
            kind="coding",
        )
    by_count = sorted(texts, key=texts.__getitem__) if len(texts) <= _MOST_LEVELS else []
    if slips := [
        f"{rare!r} ({counted(texts[rare], 'row')}) beside {usual!r}"
        for rare, usual in itertools.combinations(by_count, 2)
        if rare in doubted or usual in doubted
        if _bare(rare) == _bare(usual) != ""
        or (_RARER * texts[rare] <= texts[usual] and _one_slip_apart(_bare(rare), _bare(usual)))
    ]:
        warn(
            f"Column {name!r} has {listed(slips, 3)}. They are kept apart, each as it is spelt.",
            remedy="If they mean the same, spell them alike.",
            kind="coding",
        )


def _bare(text: str) -> str:
    """A label without case, stray marks at its ends, or marks between its words."""
    trimmed = text.casefold().strip(" .,;:!?'\"*_")
    return re.sub(r"(?<=[^\W\d_])[-_. ]+(?=[^\W\d_])", " ", trimmed)


def _one_slip_apart(one: str, other: str) -> bool:
    """Whether two labels differ in one word, by one letter added, changed or out of turn."""
    words = [*itertools.zip_longest(one.split(), other.split(), fillvalue="")]
    if len(unlike := [pair for pair in words if pair[0] != pair[1]]) != 1:
        return False
    a, b = unlike[0]
    if not (a + b).isalpha() or max(len(a), len(b)) < _LEAST_LETTERS or a[:1] != b[:1]:
        return False  # A first letter is seldom a slip, and makes "atypical" of "typical".
    i = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
    a, b = a[i:], b[i:]
    return a[1:] in (b, b[1:]) or a == b[1:] or a[1::-1] + a[2:] == b
