"""S-CoSaMP unrolled into a differentiable module."""

import torch
from torch import Tensor, nn

from torchcsi.arguments import checks_arguments
from torchcsi.checks import require, require_range
from torchcsi.estimators.base import Estimate, check_pilots, checked_sparsity
from torchcsi.sensing.implicit import ImplicitRegression
from torchcsi.sensing.operator import PilotOperator
from torchcsi.tensors import abs2, peak


def soft_top(scores: Tensor, count: Tensor, temperature: float) -> Tensor:
    """Gates [B, n] in (0, 1) that tend to the mask of the `count` [B] largest `scores` [B, n]."""
    ranked = scores.sort(descending=True).values
    around = torch.stack([count - 1, count], 1).clamp(0, scores.shape[1] - 1)
    gates = torch.sigmoid((scores - ranked.gather(1, around).mean(1, keepdim=True)) / temperature)
    return torch.where(count[:, None] < scores.shape[1], gates, 1) * (count[:, None] > 0)


@checks_arguments
class UnrolledSCoSaMP(nn.Module):
    """A fixed number of S-CoSaMP iterations with refit, in which a tap is gated, not picked.

    A gate g weighs on its tap as a ridge of (1 - g)/g times the energy of a column of Θ. As the
    temperature falls the gates become 0 or 1, and this becomes `SCoSaMP(sparsity=K)`.

    Args:
        depth: iterations.
        temperature: the width of the gates, in nats of tap energy. May be changed between calls.
        ridge: noise variance over the variance of an active tap; zero for plain least squares.
        tolerance: relative gain at which the solver stops; zero runs it to rounding error.
    """

    def __init__(
        self, depth: int = 2, temperature: float = 0.1, ridge: float = 0.0, tolerance: float = 1e-6
    ) -> None:
        super().__init__()
        require_range("depth", depth, 1)
        require_range("ridge", ridge, 0)
        require_range("tolerance", tolerance, 0, 1)
        self.depth, self.temperature, self.ridge = depth, temperature, ridge
        self.tolerance = tolerance

    def forward(self, y: Tensor, theta: PilotOperator, sparsity: int | Tensor) -> Estimate:
        """Estimate taps [..., M antennas, L] from pilots `y` [..., P].

        `sparsity` is K in taps: a number, or a tensor [...]. Gradients reach `y` and the
        symbols of `theta`.
        """
        require(self.temperature > 0, f"temperature must be positive, not {self.temperature}")
        theta = check_pilots(y, theta)
        count = checked_sparsity(sparsity, y, theta.num_taps).flatten()
        flat = y.reshape(-1, y.shape[-1])
        scale = peak(flat)[:, None]
        problem = ImplicitRegression(flat / scale.where(scale > 0, 1), theta, self.tolerance)
        count = count * (scale[:, 0] > 0)
        closed = torch.finfo(y.dtype).eps ** 0.5

        def select(taps: Tensor, count: Tensor) -> Tensor:
            return soft_top((abs2(taps).sum(2) + 1e-30).log(), count, self.temperature)

        def fit(gates: Tensor) -> Tensor:
            ridge = self.ridge + problem.column_energy * (1 - gates) / gates.clamp(min=closed)
            return problem.solve(gates > closed, ridge)

        taps, kept = None, scale.new_zeros(len(flat), theta.num_taps)
        for _ in range(self.depth):
            added = select(problem.gradient(taps), 2 * count)
            kept = select(fit(kept + added - kept * added), count)
            taps = fit(kept)
        assert taps is not None
        channel = (taps * scale[..., None]).mT.reshape(*y.shape[:-1], theta.num_antennas, -1)
        return Estimate(channel, (kept > 0.5).view(*y.shape[:-1], -1))
