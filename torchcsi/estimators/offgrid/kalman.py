"""A Kalman filter of the atoms' gains, with a covariance that is diagonal over the atoms.

Each atom's state is its gain and that gain's change per slot, its *slope*. The pair moves as a
damped oscillator that is driven by white noise, a second-order stand-in for Jakes' spectrum:

    (gain, slope) ← F·(gain, slope) + w,    w ~ CN(0, γ·Q).

F and the process noise Q are those of `motion.Oscillator`. In a tensor's shape, Q still counts the
polarisations.

The mean is updated by a linear solve with the slot's actual pilots. The covariance between atoms
would be far too large to keep. So each atom keeps only its own 2×2 covariance, which is updated
with the approximation in `mean_field` (assumed density filtering). The filter's cost does not
depend on how many slots it remembers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.iterative import Iterative
from torchcsi.estimators.offgrid.motion import Oscillator, slope_variance


class GainCovariance(NamedTuple):
    """A 2×2 covariance per atom, as its three entries [B, A, D]."""

    gain: Tensor
    cross: Tensor
    slope: Tensor

    def transformed(self, matrix: Tensor) -> "GainCovariance":
        """F·covariance·Fᵀ for F [B, 2, 2]."""
        f00, f01, f10, f11 = matrix.reshape(-1, 4, 1, 1).unbind(1)

        def weighted(of_gain: Tensor, of_cross: Tensor, of_slope: Tensor) -> Tensor:
            total = self.gain * of_gain
            return total.addcmul_(self.cross, of_cross).addcmul_(self.slope, of_slope)

        return GainCovariance(
            gain=weighted(f00 * f00, 2 * f00 * f01, f01 * f01),
            cross=weighted(f00 * f10, f00 * f11 + f01 * f10, f01 * f11),
            slope=weighted(f10 * f10, 2 * f10 * f11, f11 * f11),
        )

    def plus(self, power: Tensor, gain: Tensor, cross: Tensor, slope: Tensor) -> "GainCovariance":
        """With `power` [B, A, D] times another covariance added."""
        return GainCovariance(
            gain=self.gain.addcmul(power, gain),
            cross=self.cross.addcmul(power, cross),
            slope=self.slope.addcmul(power, slope),
        )

    def scaled(self, gain_factor: Tensor, slope_factor: Tensor) -> "GainCovariance":
        """With the variances times these factors, and the same correlation coefficient."""
        return GainCovariance(
            gain=self.gain * gain_factor,
            cross=self.cross * (gain_factor * slope_factor).sqrt(),
            slope=self.slope * slope_factor,
        )


class KalmanState(NamedTuple):
    """The filter of B UEs, over the D delay steps of the widest window. Zeros are no filter yet.

    Attributes:
        gain: [B, R, Q, A, D], the mean of the gains.
        slope: the same of their change per slot.
        error: the covariance of the error. Its powers add up to the channel's error, so they leave
            out what the pilots cannot tell only because atoms overlap.
        explained: the covariance that `gain` and `slope` themselves have if the model is right.
            The powers and the Doppler are learned by comparing the two with it.
    """

    gain: Tensor
    slope: Tensor
    error: GainCovariance
    explained: GainCovariance

    @classmethod
    def empty(cls, like: Tensor, shape: tuple[int, ...]) -> "KalmanState":
        """Zeros for gains of `shape`, in the precision and on the device of the complex `like`."""
        power_shape = (shape[0], *shape[3:])
        return cls(
            gain=like.new_zeros(shape),
            slope=like.new_zeros(shape),
            error=GainCovariance(*like.real.new_zeros(3, *power_shape)),
            explained=GainCovariance(*like.real.new_zeros(3, *power_shape)),
        )

    @property
    def is_running(self) -> Tensor:
        """[B]: who has a filter."""
        return self.error.gain.amax((1, 2)) > 0

    def fits(self, response: Tensor, power: Tensor) -> bool:
        """Whether its tensors go with each other, a `response` [B, R, M, N] and γ [B, A, ·]."""
        if self.gain.ndim != 5:
            return False
        users, antennas, _, angles, delays = self.gain.shape
        covariances = (*self.error, *self.explained)
        return (
            (users, antennas, angles) == (*response.shape[:2], power.shape[1])
            and self.slope.shape == self.gain.shape
            and self.gain.dtype == self.slope.dtype == response.dtype
            and all(entry.shape == (users, angles, delays) for entry in covariances)
            and all(entry.dtype == power.dtype for entry in covariances)
        )

    def with_delays(self, num_delays: int, added_before: Tensor | None = None) -> "KalmanState":
        """Cut or padded with zeros to D delays, after `added_before` [B] new ones at the start."""
        shifts = [] if added_before is None else added_before.tolist()
        if num_delays == self.gain.shape[-1] and not any(shifts):
            return self

        def moved(values: Tensor) -> Tensor:
            values = torch.nn.functional.pad(values, (0, num_delays - values.shape[-1]))
            if not any(shifts):
                return values
            return torch.stack([row.roll(n, -1) for row, n in zip(values, shifts, strict=True)])

        return KalmanState(
            gain=moved(self.gain),
            slope=moved(self.slope),
            error=GainCovariance(*map(moved, self.error)),
            explained=GainCovariance(*map(moved, self.explained)),
        )

    def with_unknown(self, power: Tensor, doppler: Tensor) -> "KalmanState":
        """With more `power` [B, A, D] in the channel, of which nothing is known."""
        error = self.error._replace(
            gain=self.error.gain + power,
            slope=self.error.slope.addcmul(power, slope_variance(doppler)[:, None, None]),
        )
        return self._replace(error=error)

    def predicted(self, motion: Oscillator, power: Tensor) -> "KalmanState":
        """The time update to the next slot, for the powers γ [B, A, D]."""
        f00, f01, f10, f11 = motion.transition.to(self.gain.dtype).view(-1, 4, 1, 1, 1, 1).unbind(1)
        q00, q01, _, q11 = motion.process_noise.reshape(-1, 4, 1, 1).unbind(1)
        return KalmanState(
            gain=(self.gain * f00).addcmul_(self.slope, f01),
            slope=(self.gain * f10).addcmul_(self.slope, f11),
            error=self.error.transformed(motion.transition).plus(power, q00, q01, q11),
            explained=self.explained.transformed(motion.transition),
        )

    def updated(
        self, posterior: Iterative, alpha: Tensor, heard: Tensor, inside: Tensor
    ) -> "KalmanState":
        """The measurement update for the UEs `heard` [B], in their windows `inside` [B, 1, D].

        The posterior must have been factored with `error.gain` as its powers, and have given α for
        the innovation: the pilots less their prediction, or zeros where none were heard.
        """
        variance = self.error.gain
        heard = heard[:, None, None]
        correction = posterior.gains(alpha)
        # The pilots do not see a slope. It follows its gain by this regression coefficient.
        follows = self.error.cross / variance.clamp(min=1e-30)
        along = (torch.ones_like(variance[:, :1, :1]), follows, follows.square())

        # An atom that is resolved well stood for a whole cluster, whose weaker dimensions are not.
        # So a share of what it leaves unknown goes to its neighbours.
        resolved = posterior.field.resolved * heard
        left = variance * (1 - resolved)
        passed_on = left * resolved.square()
        new_variance = left - passed_on + posterior.coupling(passed_on) * inside

        correction_variance = variance.square() * posterior.field.response * posterior.atoms.energy
        error = self.error.plus(new_variance - variance, *along)
        return KalmanState(
            gain=self.gain + correction,
            slope=self.slope.addcmul(correction, follows[:, None, None].to(correction.dtype)),
            error=GainCovariance(new_variance, error.cross, error.slope.clamp_(min=0)),
            explained=self.explained.plus(correction_variance * heard, *along),
        )

    def under_new_prior(
        self, power: Tensor, doppler: Tensor, new_power: Tensor, new_doppler: Tensor
    ) -> "KalmanState":
        """What the filter would hold if it had run with the new powers γ and the new Doppler [B].

        By Bayes' rule, a prior variance that is r times as large multiplies the mean and the error
        variance by r/(1 + (r - 1)·k), where k is the share of the prior variance that is known.
        So what is well known stays as it is, and what is hardly known follows the prior.

        A mean is only ever shrunk, though. The means of overlapping atoms partly cancel, and to
        enlarge one would add error that the next update then takes for more power still.
        """
        power = power.clamp(min=1e-20)
        slope_prior = slope_variance(doppler)[:, None, None]
        new_slope_prior = slope_variance(new_doppler)[:, None, None]

        def bayes_factor(ratio: Tensor, error_share: Tensor) -> Tensor:
            known = (1 - error_share).clamp_(0, 1)
            return ratio / ((ratio - 1).mul_(known).add_(1)).clamp_(min=1e-20)

        gain_ratio = new_power / power
        slope_ratio = gain_ratio * (new_slope_prior / slope_prior)
        gain_factor = bayes_factor(gain_ratio, self.error.gain / power)
        slope_factor = bayes_factor(slope_ratio, self.error.slope / (power * slope_prior))
        gain_shrink = gain_factor.clamp(max=1)
        slope_shrink = slope_factor.clamp(max=1)
        return KalmanState(
            gain=self.gain * gain_shrink[:, None, None],
            slope=self.slope * slope_shrink[:, None, None],
            error=self.error.scaled(gain_factor, slope_factor),
            explained=self.explained.scaled(gain_shrink * gain_ratio, slope_shrink * slope_ratio),
        )
