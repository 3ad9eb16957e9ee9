"""Optional dependencies."""

import importlib

from km2s.core import Km2sError


class MissingExtraError(Km2sError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str, package: str = "") -> None:
    """Import `module`, or say how to install the `package` that has it."""
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module}, from the extra km2s[{extra}]. Run: pip install "
            f"{package or module}"
            f'  (or, in a clone of km2s: pip install ".[{extra}]")'
        ) from error
