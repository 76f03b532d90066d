from pathlib import Path

import matplotlib
import pandas as pd
import pytest

matplotlib.use("Agg")

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
SIMULATED = Path(__file__).resolve().parent / "models" / "simulated"


@pytest.fixture
def shared():
    def read(name):
        path = (SIMULATED if name.startswith("simulated") else SHARED) / f"{name}.csv"
        if path.parent == SHARED and not path.exists():
            pytest.skip(
                "the real experiments in ../shared/data are not part of the project"
            )
        return pd.read_csv(path)

    return read
