"""Dense Gaussian beliefs over a few hundred coefficients, for filters that keep a covariance."""

import torch
from torch import Tensor


def invert(matrix: Tensor) -> Tensor:
    """Inverse of a Hermitian positive definite matrix [n, n]."""
    return torch.cholesky_inverse(torch.linalg.cholesky(matrix))


def predict(mean: Tensor, covariance: Tensor, power: Tensor, rho: float) -> tuple[Tensor, Tensor]:
    """One AR(1) step of coefficients [n] with steady variance `power` [n].

    Returns the information form: the precision [n, n], and it times the mean [n].
    """
    covariance = rho**2 * covariance
    covariance.diagonal().add_((1 - rho**2) * power)
    precision = invert(covariance)
    return precision, precision @ (rho * mean)


def carry_over(matrix: Tensor, vector: Tensor, old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """Re-index [n, n] and [n] from the sorted labels `old` to `new`; new labels get zeros."""
    if torch.equal(old, new):
        return matrix, vector
    source = torch.where(torch.isin(new, old), torch.searchsorted(old, new), len(old))
    pad = torch.nn.functional.pad
    return pad(matrix, (0, 1, 0, 1))[source][:, source], pad(vector, (0, 1))[source]
