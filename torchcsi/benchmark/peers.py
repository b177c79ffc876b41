"""What a researcher would run without torchcsi. Both are told the true sparsity."""

import numpy as np
from scipy.linalg import lstsq


def numpy_scosamp(y: np.ndarray, theta: np.ndarray, sparsity: int, num_taps: int) -> np.ndarray:
    """Algorithm 1 with the energy score and a refit: y [P] and Θ [P, M·L] to taps [M, L]."""
    columns = np.arange(theta.shape[1]).reshape(-1, num_taps)

    def strongest(x: np.ndarray, count: int) -> np.ndarray:
        return np.argsort(-(np.abs(x) ** 2).sum(0))[:count]

    def fit(taps: np.ndarray) -> np.ndarray:
        x = np.zeros(columns.shape, y.dtype)
        chosen = theta[:, columns[:, taps].ravel()]
        solution = lstsq(chosen, y, lapack_driver="gelsy", check_finite=False)[0]
        x[:, taps] = solution.reshape(len(x), -1)
        return x

    best, support, residual = np.zeros(columns.shape, y.dtype), np.zeros(0, int), y
    while sparsity:
        correlation = (residual.conj() @ theta).reshape(columns.shape)
        support = strongest(
            fit(np.union1d(support, strongest(correlation, 2 * sparsity))), sparsity
        )
        estimate = fit(support)
        left = y - theta @ estimate.ravel()
        if np.linalg.norm(left) >= 0.999 * np.linalg.norm(residual):
            break
        best, residual = estimate, left
    return best


def pylops_omp(y: np.ndarray, theta: np.ndarray, sparsity: int, num_taps: int) -> np.ndarray:
    """PyLops' OMP on K·M coefficients; shapes as for `numpy_scosamp`."""
    from pylops import MatrixMult
    from pylops.optimization.sparsity import omp

    steps = sparsity * theta.shape[1] // num_taps
    x = omp(MatrixMult(theta, dtype=theta.dtype), y, niter_outer=steps, sigma=0)[0]
    return x.astype(y.dtype).reshape(-1, num_taps)
