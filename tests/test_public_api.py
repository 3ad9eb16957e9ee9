"""The public names and signatures are a promise.

public_api.txt only ever grows, by `python tests/test_public_api.py`. A signature that gains an
optional argument gets a new line, and the old line must still describe calls that work.
"""

import importlib
import inspect
import re
from pathlib import Path

import attrs

MODULES = [
    "",
    ".core",
    ".estimators",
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
                    "Results",
                    "Stack",
                    "Table",
                    "Statistic",
                    "Function",
                    "RowFunction",
                    "Cell",
                    "Estimand",
                    "Simulation",
                    "TestResult",
                )
                yield path + (signature(value) if attrs.has(value) and not made_for_users else "")
                yield from (path + member for member in members(value))


def parameters(line):
    """A line's name, and its parameters as text, with the marks / and * among them."""
    name, _, inside = line.partition("(")
    return name, re.findall(r"(?:[^,()]|\([^()]*\))+", inside[:-1].replace(", ", ","))


def extends(now, then):
    """Whether every call that the line `then` allows means the same under `now`."""
    (name, new), (old_name, old) = parameters(now), parameters(then)
    if name != old_name or ("(" in now) != ("(" in then):
        return False
    # A default such as Cox() may itself have gained an optional argument.
    new = [next((o for o in old if "(" in o and extends(p, o)), p) for p in new]
    # A required argument may have become optional.
    new = [p.split("=")[0] if p.split("=")[0] in old else p for p in new]
    positional = old[: old.index("*")] if "*" in old else old
    added = [p for p in new if p not in old and p != "*"]
    return (
        new[: len(positional)] == positional
        and set(old) <= set(new)
        and all("=" in p for p in added)
    )


def test_whatever_was_released_still_works():
    now = list(surface())
    assert not [then for then in set(pinned()) - set(now) if not any(extends(n, then) for n in now)]


def test_no_name_is_public_by_accident():
    assert not set(surface()) - set(pinned())


def test_only_optional_arguments_count_as_compatible():
    then = "f(a, b=g(c=1, d=2), *, e=3)"
    assert extends("f(a, b=g(c=1, d=2), z=0, *, y=0, e=3)", then)
    for now in ("f(a, z=0, b=g(c=1, d=2), *, e=3)", "f(a, b=g(c=1, d=2), *, e=4)", "f"):
        assert not extends(now, then)
    assert not extends("f(a, b=g(c=1, d=2), *, e=3, y)", then)
    assert extends("f(a, b=g(c=1, d=2, x=0), *, e=3)", then)
    assert not extends("f(a, b=g(c=1, d=3), *, e=3)", then)
    assert extends("f(a=None)", "f(a)")
    assert not extends("f(a)", "f(a=None)")


def pinned():
    return PINNED.read_text().splitlines()


if __name__ == "__main__":
    known = pinned()
    PINNED.write_text("".join(f"{line}\n" for line in dict.fromkeys([*known, *surface()])))
