"""The manual's code runs, page by page, and what a page shows as its output is what it prints."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = "".join(path.read_text() for path in (ROOT / "docs" / "examples").glob("*.py"))


def blocks(page):
    """Those that quote an example file to the letter are left to test_plugins, which runs it."""
    found = BLOCK.findall(page.read_text())
    return [(code, shown) for code, shown in found if shown or code not in EXAMPLES]


def agree(printed, shown):
    """The same words, but that a last decimal may be off by one."""
    ours, theirs = (re.split(r"(\d+\.\d+)", " ".join(text.split())) for text in (printed, shown))
    return ours[::2] == theirs[::2] and all(
        abs(float(a) - float(b)) < 1.5 * 0.1 ** len(b.partition(".")[2])
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


@pytest.mark.filterwarnings("ignore::km2s.Km2sWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code, shown in blocks(page):
        exec(compile(code, str(page), "exec"), names)
        printed = capsys.readouterr().out
        # That page imputes, and scikit-learn's imputer differs a little between versions.
        near = page.stem == "medical" and agree(printed, shown)
        assert not shown or near or printed.split() == shown.split(), printed


def test_links_lead_to_files():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), (page, link)
