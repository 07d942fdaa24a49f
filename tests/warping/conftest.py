from tests.index.conftest import build

__all__ = ["build"]
