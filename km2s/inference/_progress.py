"""A progress bar that keeps out of the way."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

DELAY = 2.0


@contextmanager
def progress_bar(total: int, unit: str, wanted: bool = True) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar, seen only after two seconds and only by a person."""
    terminal = getattr(sys.stderr, "isatty", lambda: False)()
    notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab", "marimo"))
    if not (wanted and (terminal or notebook)):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}", desc="km2s", delay=DELAY, leave=False) as bar:
        yield bar.update
