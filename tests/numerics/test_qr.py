import numpy as np
from numpy.testing import assert_allclose

from momineq.numerics.solvers.qr import tall_qr


def test_factors_by_blocks_are_orthonormal_and_exact_with_offsets_and_dependent_columns():
    matrices = np.random.default_rng(0).normal(size=(2, 200_003, 4))
    matrices[..., 0] += 1e8
    matrices[0, :, 2] = matrices[0, :, 1]
    matrices[1, :, 3] = 0
    basis, factor = tall_qr(matrices)
    assert_allclose(basis.mT @ basis, [np.eye(4)] * 2, atol=1e-12)
    assert_allclose(basis @ factor, matrices, rtol=1e-11, atol=1e-10)
    assert not np.tril(factor, -1).any()
