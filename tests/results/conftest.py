from tests.index.conftest import build  # noqa: F401
from tests.index.test_plots import close_figures  # noqa: F401
