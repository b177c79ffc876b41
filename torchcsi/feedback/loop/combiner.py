"""How a UE with several antennas turns them into the one that the closed loop follows."""

import torch
from torch import Tensor

from torchcsi.checks import require
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import energy, peak


class AntennaCombiner:
    """Combines a UE's antennas for `loop_report`. Call one object with each slot's pilots in turn.

    The weights w follow the dominant eigenvector of the antennas' covariance (eigen-combining), by
    one step of power iteration per slot:

        covariance ← forgetting · covariance + y·yᴴ / ‖y‖²
        w ← covariance·w / ‖covariance·w‖

    So the combined channel wᴴ·H is strong, and it changes little faster than H itself, even when
    another eigenvector takes the lead. If the weights jumped, the gNB could not predict it.

    Attributes:
        covariance: [..., R, R], or None before the first slot.
        weights: w [..., R], likewise. These two are all that the UE remembers.
    """

    def __init__(self) -> None:
        self.covariance: Tensor | None = None
        self.weights: Tensor | None = None

    @torch.no_grad()
    def __call__(self, y: Tensor) -> Tensor:
        """The received pilots `y` [..., R antennas, P pilots] as one antenna's, wᴴ·y [..., P]."""
        require(
            isinstance(y, Tensor) and y.is_complex() and y.ndim >= 2 and y.numel() > 0,
            "y must be a complex tensor [..., antennas, pilots]",
        )
        largest = peak(y, 2)
        require(largest.isfinite().all(), "y holds NaN or infinity")
        # Each slot counts alike, whatever the receiver's gain was.
        scaled = y / largest.where(largest > 0, 1)[..., None, None]
        covariance = scaled @ scaled.mH / energy(scaled, 2).clamp(min=1)[..., None, None]
        if self.covariance is None or self.weights is None:
            self.covariance = torch.zeros_like(covariance)
            self.weights = torch.zeros_like(covariance[..., 0])
        require(
            self.covariance.shape == covariance.shape,
            f"y must be {list(self.weights.shape)} + [pilots], as in the slots before",
        )
        self.covariance = covariance + TUNING.combiner_forgetting * self.covariance.to(y)

        stepped = (self.covariance @ self.weights.to(y)[..., None])[..., 0]
        norm = energy(stepped).sqrt()[..., None]
        # A UE has no weights until it hears something, and then starts at the eigenvector itself.
        values, vectors = torch.linalg.eigh(self.covariance)
        eigenvector = vectors[..., -1] * (values[..., -1:] > 0)
        self.weights = torch.where(norm > 1e-6, stepped / norm, eigenvector)
        return (self.weights[..., None, :].conj() @ y)[..., 0, :]
