import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "time": rng.integers(1, 40, 120) / 2,
            "event": (rng.random(120) < 0.7).astype(int),
            "treatment": rng.integers(0, 2, 120),
            "x": rng.integers(20, 60, 120),
            "region": rng.choice(["north", "south", "east"], 120),
        }
    )
