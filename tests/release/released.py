"""Run the guides and the manual's code of each earlier release, unchanged, against this code."""

import contextlib
import io
import re
import runpy
import subprocess
import tarfile
import tempfile
import warnings
from pathlib import Path

import matplotlib

import km2s

ROOT = Path(__file__).resolve().parents[2]
RELEASES = {"0.1.0": "ceb04ae", "0.2.0": "ef9c801", "0.3.0": "d37d483"}


def run(path):
    """A guide checks itself. Of a page, the blocks that do not quote a guide run in turn."""
    if path.suffix == ".py":
        runpy.run_path(str(path))
        return
    guides = "".join(guide.read_text() for guide in Path("docs/examples").glob("*.py"))
    names = {"__name__": "__main__"}
    for code in re.findall(r"^```python\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE):
        if code not in guides:
            exec(compile(code, str(path), "exec"), names)


if __name__ == "__main__":
    matplotlib.use("Agg")
    for version, commit in RELEASES.items():
        files = subprocess.check_output(["git", "archive", commit, "docs", "README.md"], cwd=ROOT)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            with tarfile.open(fileobj=io.BytesIO(files)) as archive:
                archive.extractall(filter="data")
            for path in sorted([*Path().rglob("*.md"), *Path().rglob("*.py")]):
                unprinted = contextlib.redirect_stdout(io.StringIO())
                with warnings.catch_warnings(record=True) as caught, unprinted:
                    run(path)
                ours = [w for w in caught if issubclass(w.category, km2s.Km2sWarning)]
                print(f"{version} {path}: ran", *(f"\n    {w.message}" for w in ours))
