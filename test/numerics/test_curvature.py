import numpy as np
import scipy.sparse as sp

from openmdao_atc.numerics import qp
from openmdao_atc.numerics.curvature import Hessian


def test_the_product_form_is_the_bfgs_update_and_the_qp_minimizes_it():
    random = np.random.default_rng(0)
    root = random.normal(size=(5, 5))
    truth, dense = root @ root.T + 2 * np.eye(5), np.diag(random.uniform(1, 2, 5))
    pairs = [(step, truth @ step) for step in random.normal(size=(3, 5))]
    hessian = Hessian.of(sp.csr_matrix(dense), pairs)
    for s, y in pairs:
        dense = dense + np.outer(y, y) / (s @ y) - np.outer(dense @ s, dense @ s) / (s @ dense @ s)
    np.testing.assert_allclose([hessian @ column for column in np.eye(5)], dense)

    gradient, normal, far = random.normal(size=5), np.ones((1, 5)), np.full(5, np.inf)
    rows = qp.Rows(sp.csr_matrix(normal), np.zeros(1), np.ones(1), np.ones(1))
    solution = qp.Program(gradient, rows, (-far, far), 1e3, length=0.1, slope=3.0).solve(hessian)
    exact = np.linalg.solve(np.block([[dense, normal.T], [normal, 0]]), np.r_[-gradient, 1])
    np.testing.assert_allclose(np.r_[solution.step, solution.multipliers], exact, atol=1e-6)
