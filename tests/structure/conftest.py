from tests.signals.conftest import build

__all__ = ["build"]
