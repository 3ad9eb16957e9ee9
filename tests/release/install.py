"""Install a built wheel, and the git URL, each into a fresh environment, and run an analysis."""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
ANALYSIS = """
import importlib.util, pathlib, pickle, km2s
from km2s.functionals import Quantile
assert not any(map(importlib.util.find_spec, ["pandas", "matplotlib", "formulaic", "hypothesis"]))
assert "site-packages" in km2s.__file__
assert pathlib.Path(km2s.__file__).with_name("py.typed").exists()
data = km2s.simulate.paper(3, 2000, rng=0).data
study = km2s.unconfounded(data, time="time", event="event", treatment="treatment", covariates=["x"])
assert "balance" in study.diagnose().names
for inference in (km2s.Bootstrap(199, workers=2), km2s.Analytic()):
    result = pickle.loads(pickle.dumps(study.effect(Quantile(0.5), inference=inference, rng=0)))
    assert abs(result.to_frame()["estimate"][0] - 1) < 3 * result.se
print(result)
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, ROOT],
            check=True,
        )
        for name, source in (
            ("wheel", next(Path(folder).glob("*.whl"))),
            ("git", f"git+{ROOT.as_uri()}"),
        ):
            venv.create(Path(folder, name), with_pip=True)
            python = Path(folder, name, "bin", "python")
            subprocess.run([python, "-m", "pip", "install", "-q", source], check=True, cwd=folder)
            subprocess.run([python, "-c", ANALYSIS], check=True, cwd=folder)
            print(f"{name}: installed and ran\n")
