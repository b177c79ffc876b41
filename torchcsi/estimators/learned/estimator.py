"""The learned estimator as a module."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchcsi.arguments import checks_arguments
from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require_range
from torchcsi.estimators.base import Estimate, combine, count_slots, unflatten
from torchcsi.estimators.learned.unrolled import UnrolledRounds
from torchcsi.estimators.learned.weights import SHIPPED, load_into, save_weights
from torchcsi.estimators.offgrid.filter import GridFilter
from torchcsi.estimators.offgrid.state import AngleDelayState
from torchcsi.sensing.operator import Operators, PilotOperator, slot_operator


@checks_arguments
class LearnedEstimator(nn.Module):
    """`AngleDelay` whose first slot starts from the powers that a small network finds.

    Each round solves α = (Φ·diag(γ)·Φᴴ + σ²I)⁻¹y with the real pilots; the network then reads
    |Φᴴα|² on the angle-delay grid and changes γ and σ². From those powers it goes on as
    `AngleDelay` does. It is told neither the noise nor the window of delays.

    It starts in evaluation mode. After `.train()` it gives the network's own estimate of each
    slot alone, and gradients reach its weights, y and the pilot symbols.

    Args:
        weights: a file from `save` or `torchcsi estimator`; the shipped weights if None.
        array: the panel; a line if None.
        noise_var: noise variance of one pilot; learned if None.
        user_antennas: R; above one, y is [..., R, T, P].
        generator: draws untrained weights, in place of any file.
    """

    def __init__(
        self,
        weights: str | Path | None = None,
        *,
        array: AntennaArray | str | None = None,
        noise_var: float | None = None,
        user_antennas: int = 1,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        require_range("noise_var", noise_var or 0, 0)
        require_range("user_antennas", user_antennas, 1)
        self.array = array
        self.noise_var = noise_var
        self.user_antennas = user_antennas
        self.rounds = UnrolledRounds()
        if generator is None:
            load_into(self.rounds, Path(weights or SHIPPED))
        else:
            self.rounds.start.reset(generator)
            self.rounds.update.reset(generator)
        self.eval()

    def forward(self, y: Tensor, theta: Operators) -> Estimate:
        """From pilots y [..., T slots, P]; the whole band is in `response` [..., T, M, N]."""
        if not self.training:
            return self._filter(y)(y, theta)
        slots = range(count_slots(y, theta))
        flat = y.reshape(-1, *y.shape[-2:])
        parts = [self._filter(y).one_slot(flat[:, t], slot_operator(theta, t)) for t in slots]
        return unflatten(combine(parts, lambda column: torch.stack(column, 1)), y.shape[:-2])

    def step(
        self,
        y: Tensor,
        theta: PilotOperator,
        state: AngleDelayState | None = None,
        powers: Tensor | None = None,
    ) -> tuple[Estimate, AngleDelayState]:
        """One slot y [B·R, P pilots] in; the estimate and the next state out, as `AngleDelay`."""
        return self._filter(y).step(y, theta, state, powers)

    def save(self, path: str | Path, metadata: dict[str, Any] | None = None) -> None:
        """Write the weights for `LearnedEstimator(path)`, with any `metadata` that suits JSON."""
        save_weights(self.rounds, Path(path), metadata or {})

    def _filter(self, y: Tensor) -> GridFilter:
        return GridFilter(
            network=self.rounds.to(y.device),
            array=self.array,
            noise_var=self.noise_var,
            user_antennas=self.user_antennas,
        )
