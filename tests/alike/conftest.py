from tests.index.conftest import build  # noqa: F401
