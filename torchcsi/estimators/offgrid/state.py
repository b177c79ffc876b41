"""What the off-grid estimators remember between slots.

The names of the fields of `AngleDelayBelief` and of `History` are those in a saved state.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.grid import USUAL, Grid
from torchcsi.estimators.offgrid.history import History
from torchcsi.estimators.offgrid.kalman import KalmanState
from torchcsi.estimators.offgrid.window import Window


class AngleDelayBelief(NamedTuple):
    """What has been learned of B UEs, in units of `scale`.

    Attributes:
        scale: [B], the root mean square of the slot in which the UE started; zero before that.
        start: [B], the first tap of the window of delays.
        width: [B], the window's taps.
        power: γ [B, A angles, 2N half taps from `start` on].
        noise: σ² [B], the noise variance of one pilot.
        flat: [B], whether γ is the same for all angles.
        doppler: [B], in radians per slot; zero until it is known.
        jitter: [B], the evidence in nats that each slot has its own phase and timing.
        response: [B, R antennas of a UE, M, N], the last estimate without that slot's own gain,
            phase and timing.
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

    @classmethod
    def cold(cls, y: Tensor, grid: Grid) -> "AngleDelayBelief":
        """Nothing known of the UEs of y [B, R, P]."""
        users, antennas, _ = y.shape
        real = y.real
        return cls(
            scale=real.new_zeros(users),
            start=real.new_zeros(users, dtype=torch.long),
            width=real.new_zeros(users, dtype=torch.long),
            power=real.new_zeros(users, grid.num_angles, grid.num_delays),
            noise=real.new_zeros(users),
            flat=real.new_zeros(users, dtype=torch.bool),
            doppler=real.new_zeros(users),
            jitter=real.new_zeros(users),
            response=y.new_zeros(users, antennas, grid.array.num_ports, grid.num_subcarriers),
        )

    @property
    def window(self) -> Window:
        return Window(self.start, self.width)

    @property
    def powers(self) -> Tensor:
        """`power` counted from delay zero, in the channel's own units."""
        num_delays = self.power.shape[2]
        from_zero = torch.arange(num_delays, device=self.power.device)
        from_start = (from_zero - USUAL * self.start[:, None, None]) % num_delays
        return self.power.take_along_dim(from_start, 2) * self.scale.square()[:, None, None]


class AngleDelayState(NamedTuple):
    """The state of `AngleDelay` and `LearnedEstimator`. Its size stops growing within 24 slots.

    Attributes:
        belief: the powers, noise and Doppler learned of each UE.
        history: the last few slots of pilots.
        pilot_level: the root mean square of the first slot's symbols, which is their unit.
        array: such as "2x8x2"; None in a state from a file that does not say.
        kalman: the Kalman filter, while the slots have many pilots that change. Without it, the
            filter starts from the history.
    """

    belief: AngleDelayBelief
    history: History
    pilot_level: Tensor
    array: str | None = None
    kalman: KalmanState | None = None

    @property
    def powers(self) -> Tensor:
        """The learned variance of each plane wave's gain, [B UEs, A angles, 2N delays].

        Delays count half samples from zero, and wrap round. The angle with the number
        c·2·rows + r turns the phase by -πc/columns from column to column, and by -πr/rows from
        row to row. A side of the panel with one element has one step.
        """
        return self.belief.powers


class SlotFit(NamedTuple):
    """What one slot gives, in units of the belief's scale.

    Attributes:
        belief: after that slot.
        response: [B, R, M, N], the estimate of the slot as it was measured.
        error: [B], its expected squared error, summed over the ports and averaged over the band.
    """

    belief: AngleDelayBelief
    response: Tensor
    error: Tensor
