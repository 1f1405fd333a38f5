import numpy as np
import pytest

from fpkit.linalg import inner_gram, largest_eigenvalues
from tests.support import gaussian


@pytest.mark.parametrize("unit", [1e-40, 1, 1e40])
@pytest.mark.parametrize("order", [3, 17, 90])
def test_largest_eigenvalues_are_tight_and_never_below(rng, order, unit):
    basis = np.linalg.qr(gaussian(rng, order, order)).Q
    spectra = [
        rng.uniform(size=order),
        np.append(1 - 1e-7 * np.arange(3), rng.uniform(0, 0.99, order - 3)),
        np.arange(order) == 0,
        np.ones(order),
        np.zeros(order),
    ]
    found = largest_eigenvalues(np.array([unit * basis * s @ basis.conj().T for s in spectra]))
    truth = unit * np.max(spectra, axis=1)
    assert (found >= truth * (1 - 1e-14)).all()
    assert (found <= truth * (1 + 1e-9)).all()


def test_the_real_view_gives_the_hermitian_product(rng):
    rows = gaussian(rng, 200, 40)
    assert inner_gram(rows) == pytest.approx(rows.conj().T @ rows)
