import pytest

from mtdesign.matching import compiled


@pytest.fixture(autouse=True)
def no_history(monkeypatch):
    """Compile by size alone, so that no test waits because of those before it."""
    monkeypatch.setattr(compiled, "pays", lambda n: n >= compiled.LARGE)


@pytest.fixture(
    params=["interpreted", pytest.param("compiled", marks=pytest.mark.slow)]
)
def engine(request, monkeypatch):
    """Run a test as small problems run, and again as large ones do."""
    if request.param == "compiled":
        monkeypatch.setattr(compiled, "LARGE", 0)
