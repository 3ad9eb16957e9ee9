"""The public names and signatures are a promise.

Lines may be added to public_api.txt, with `python tests/test_public_api.py`. Changing or removing
one breaks users' programs, unless it only adds an optional argument.
"""

import importlib
import inspect
import re
from pathlib import Path

import attrs

MODULES = [
    "",
    ".core",
    ".functionals",
    ".inference",
    ".nuisance",
    ".setups",
    ".simulate",
    ".testing",
]
PINNED = Path(__file__).with_name("public_api.txt")
OPERATOR = re.compile(r"__(r?(add|sub|mul|truediv|rshift)|pow|neg|call|len|getitem|array)__")


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    inherited = [base for base in cls.__mro__ if base.__module__.startswith("km2s")]
    names = {name for base in inherited for name in vars(base)}
    names |= {field.name for field in attrs.fields(cls)} if attrs.has(cls) else set()
    for name in sorted(names):
        if not name.startswith("_") or OPERATOR.fullmatch(name):
            member = getattr(cls, name, None)
            yield f".{name}{signature(member) if inspect.isfunction(member) else ''}"


def surface():
    seen = {}
    for module in (importlib.import_module(f"km2s{suffix}") for suffix in MODULES):
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if seen.setdefault(id(value), path) != path:
                yield f"{path} = {seen[id(value)]}"
            elif inspect.isfunction(value):
                yield path + signature(value)
            elif not (inspect.isclass(value) and value.__module__.startswith("km2s")):
                yield path
            elif issubclass(value, BaseException):
                yield f"{path} < {', '.join(base.__name__ for base in value.__bases__)}"
            else:
                # Users are handed these, and never construct them.
                made_for_users = name in (
                    "Dataset",
                    "Diagnostics",
                    "Result",
                    "Function",
                    "RowFunction",
                    "Cell",
                    "Estimand",
                    "Simulation",
                    "TestResult",
                )
                yield path + (signature(value) if attrs.has(value) and not made_for_users else "")
                yield from (path + member for member in members(value))


def test_the_public_names_and_signatures_are_those_that_were_released():
    assert list(surface()) == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in surface()))
