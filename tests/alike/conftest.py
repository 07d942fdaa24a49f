from tests.index.conftest import build, sites  # noqa: F401
