"""Format 4, and what the migration makes of the titles and headers of formats 1 to 3."""

import io
import pickle
from pathlib import Path

import attrs
import pytest
from helpers import quiet
from matplotlib import pyplot
from numpy.testing import assert_allclose

import km2s
from km2s.core import Term
from km2s.results._storage import _SCHEMA

STORED = Path(__file__).parents[1] / "stored"


class Plain(pickle.Unpickler):
    """Reads a result's stored form, and makes nothing of it."""

    def find_class(self, module, name):
        return (lambda _, packed: packed) if name == "restore" else super().find_class(module, name)


def both_ways(name):
    """Each stored result, what was noted of it then, and its stored form."""
    data = (STORED / f"{name}.pickle").read_bytes()
    forms = [form for form, _ in Plain(io.BytesIO(data)).load()]
    return [(*pair, form) for pair, form in zip(pickle.loads(data), forms, strict=True)]


def kinds_in(form):
    if isinstance(form, dict):
        yield form["kind"]
        form = tuple(form.get("fields", {}).values())
    for part in form if isinstance(form, tuple) else ():
        yield from kinds_in(part)


def holds(now, then):
    """Whether every field that was noted is as it was. There may be new ones."""
    if isinstance(then, dict):
        return all(holds(now[name], value) for name, value in then.items())
    return now == then


@quiet
def test_results_stored_in_format_4_open_whole():
    stored = both_ways("format-4") + both_ways("format-4-entry")
    assert stored[-2][0].description.title.count("given lasting past 0.5") == 1
    assert {kind for *_, form in stored for kind in kinds_in(form)} >= set(_SCHEMA)
    for result, then, _ in stored:
        for name, values in then["frame"].items():
            assert_allclose(result.to_frame()[name], values, atol=0.02 if "band" in name else 1e-9)
        assert [attrs.astuple(caveat) for caveat in result.caveats] == then["caveats"]
        if isinstance(result, km2s.Result):
            assert holds(attrs.asdict(result.description), then["description"])


@quiet
def test_the_arms_of_format_3_are_described_as_new_ones_are():
    old = both_ways("format-3")[-1][0]
    new = both_ways("format-4")[8][0]
    assert {arm.description.term for r in (old, new) for arm in r._standings.values()} == {Term("")}


@quiet
@pytest.mark.parametrize("name", ["format-1", "format-2", "format-3", "format-3-bounds"])
def test_a_migrated_result_has_the_words_that_it_had_and_can_be_stored_again(name):
    for result, _, form in both_ways(name):
        old = form["fields"]
        assert old.get("title", "Bounds on the") in str(result).splitlines()[0]
        if isinstance(result, km2s.Result):
            lines = result.description.lines
            assert result.description.quantity == old["quantity"]
            assert all(line in lines for line in old["about"] if line[0] != "Sample")
        assert str(pickle.loads(pickle.dumps(result))) == str(result)
        assert result.plot().has_data()
        pyplot.close("all")
        if not isinstance(result, km2s.Sensitivity):
            assert len(km2s.table({"Then": result}).to_frame()["term"])
