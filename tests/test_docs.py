"""The manual's code runs, page by page, and what a page shows as its output is what it prints."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """Those that include an example file are left to test_plugins, which runs the files."""
    return [
        (code, shown) for code, shown in BLOCK.findall(page.read_text()) if "--8<--" not in code
    ]


@pytest.mark.filterwarnings("ignore::km2s.Km2sWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for code, shown in blocks(page):
        exec(compile(code, str(page), "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split(), printed


def test_links_and_included_files_exist():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        text = page.read_text()
        targets = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
        targets += [ROOT / name for name in re.findall(r'--8<-- "([^":]+)', text)]
        assert all(target.exists() for target in targets), page
