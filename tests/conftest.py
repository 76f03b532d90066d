from pathlib import Path

import matplotlib
import pandas as pd
import pytest

matplotlib.use("Agg")

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture
def shared():
    def read(name):
        path = SHARED / f"{name}.csv"
        if not path.exists():
            pytest.skip(
                "the reference data in ../shared/data are not part of the project"
            )
        return pd.read_csv(path)

    return read
