import pytest

from fastkf.batch import _compute


@pytest.fixture
def by_engine(monkeypatch):
    """The series that the lanes left to the engine. Agreement with it proves little for those."""
    series, run_series = set(), _compute._run_series

    def spy(batch, i, *arguments):
        series.add(i)
        run_series(batch, i, *arguments)

    monkeypatch.setattr(_compute, "_run_series", spy)
    return series
