"""What the off-grid estimators remember between slots."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.grid import Grid
from torchcsi.estimators.offgrid.history import History


class Belief(NamedTuple):
    """About B users, in units of `scale`.

    Attributes:
        scale: [B], the root mean square of the slot at which the user started; zero before.
        start: [B], the first tap of the window of delays.
        width: [B], its taps.
        power: [B, A angles, 2N half taps from `start` on].
        noise: [B], the noise variance of one pilot.
        flat: [B], whether the power is the same for all angles.
        doppler: [B], in radians a slot; zero until it is known.
        jitter: [B], the nats of evidence that each slot has its own phase and timing.
        response: [B, R antennas of a user, M, N], the last estimate less that slot's offset.
    """

    scale: Tensor
    start: Tensor
    width: Tensor
    power: Tensor
    noise: Tensor
    flat: Tensor
    doppler: Tensor
    jitter: Tensor
    response: Tensor

    @property
    def powers(self) -> Tensor:
        """`power` counted from delay zero, in the channel's own units."""
        steps = torch.arange(self.power.shape[2], device=self.power.device)
        power = self.power.take_along_dim((steps - 2 * self.start[:, None, None]) % len(steps), 2)
        return power * self.scale.square()[:, None, None]

    @classmethod
    def cold(cls, y: Tensor, grid: Grid) -> "Belief":
        """Nothing known of the users of y [B, R, P]."""
        size, real = grid.num_subcarriers, y.real

        def zeros(dtype: torch.dtype = real.dtype) -> Tensor:
            return real.new_zeros(len(y), dtype=dtype)

        power = real.new_zeros(len(y), grid.steering.shape[1], 2 * size)
        response = y.new_zeros(*y.shape[:2], grid.array.num_ports, size)
        window = (zeros(torch.long), zeros(torch.long))
        return cls(zeros(), *window, power, zeros(), zeros(torch.bool), zeros(), zeros(), response)


class AngleDelayState(NamedTuple):
    """The state of `AngleDelay` and `LearnedEstimator`. Its size stops growing within 24 slots.

    Attributes:
        belief: the powers, noise and Doppler learned of each user.
        history: the last few slots of pilots.
        pilot_level: the root mean square of the first slot's symbols, which is their unit.
        array: such as "2x8x2"; None in a state from a file that does not say.
    """

    belief: Belief
    history: History
    pilot_level: Tensor
    array: str | None = None

    @property
    def powers(self) -> Tensor:
        """The learned variance of each plane wave's gain, [B users, A angles, 2N delays].

        Delays count half samples from zero, and wrap round. For a panel of C columns and R rows,
        angle c·2R + r turns the phase by -πc/C from column to column and by -πr/R from row to
        row; a side with one element has one step.
        """
        return self.belief.powers


class Outcome(NamedTuple):
    """A slot's response [B, R, M, N] and expected error [B], in units of the belief's scale."""

    belief: Belief
    response: Tensor
    error: Tensor
