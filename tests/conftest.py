import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """The tests run in several processes, whose BLAS pools would fight for the cores."""
    with threadpool_limits(1):
        yield
