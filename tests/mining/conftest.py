import pytest

from distindex.index.mining import discords, motifs, neighbours, parts
from distindex.search.matrix_profile import join, measured, mixed, rows
from tests.index.conftest import build  # noqa: F401


@pytest.fixture
def small_steps(monkeypatch):
    """A few hundred windows then take many parts, blocks, slices, paces and rounds, as millions do."""
    monkeypatch.setattr(parts, "WINDOW_POINTS", 200)
    monkeypatch.setattr(parts, "SERIES_POINTS", 1000)
    monkeypatch.setattr(parts, "BLOCK_POINTS", 300)
    monkeypatch.setattr(join, "_FIRST_SLICE", 16)
    monkeypatch.setattr(join, "_STEPS", 8)
    monkeypatch.setattr(rows, "SLICE_POINTS", 50)
    monkeypatch.setattr(measured, "SLICE_VALUES", 2000)
    monkeypatch.setattr(mixed, "BEFORE_A_TRIAL", 20)
    monkeypatch.setattr(neighbours, "FEW_CANDIDATES", 150)
    monkeypatch.setattr(neighbours, "ROUGH_CANDIDATES", 40)
    monkeypatch.setattr(discords, "FIRST_BATCH", 4)
    monkeypatch.setattr(motifs, "KEPT_ROWS", 30)


@pytest.fixture
def by_the_index(monkeypatch):
    """Whatever is left after the first block goes to the index."""
    for name in ("WORTH_SECONDS", "WORTH_SECONDS_EACH", "ADVANTAGE"):
        monkeypatch.setattr(neighbours, name, 0)
