"""Plane waves, called atoms, on a grid twice as fine as the taps and the DFT beams.

An atom's delay counts in half taps from the start of a window of D such steps. Powers are
[..., A angles, D]; gains are [..., Q polarisations, A, D]. Only the uplink's prior, which knows
more than a slot of pilots could show, lies on a finer grid.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.tensors import phasors

FINE = 3  # steps a beam and a tap of that finer grid


def grid_shape(array: AntennaArray, fineness: int = 2) -> tuple[int, ...]:
    """The steps in the columns' and in the rows' angle."""
    return tuple(fineness * size if size > 1 else 1 for size in (array.columns, array.rows))


def steering(array: AntennaArray, shape: tuple[int, ...], carrier_ratio: float = 1.0) -> Tensor:
    """[R·C elements, angles] on the CPU, for so many even steps in the columns' and rows' angle.

    With a `carrier_ratio`, it is that of the same waves at so many times the frequency.
    """
    factors = []
    for size, steps in zip((array.columns, array.rows), shape, strict=True):
        turns = carrier_ratio * torch.fft.fftfreq(steps, dtype=torch.float64, device="cpu")
        factors.append(phasors(torch.arange(size, device="cpu")[:, None] * turns, torch.complex128))
    return torch.kron(*factors)


class Grid:
    """The atoms of an array and a band.

    Attributes:
        steering: [R·C elements, A]; angle = column step · row steps + row step.
        shape: as `grid_shape` gives it.
        orthogonal: [R·C], the angles that are DFT beams.
        circle: the steps in all N taps, of which each has `fineness`.
    """

    def __init__(
        self, array: AntennaArray, num_subcarriers: int, like: Tensor, fineness: int = 2
    ) -> None:
        self.array, self.num_subcarriers = array, num_subcarriers
        self.device, self.real = like.device, like.real.dtype
        self.fineness, self.circle = fineness, fineness * num_subcarriers
        self.shape = grid_shape(array, fineness)
        self.steering = steering(array, self.shape).to(like.device, like.dtype)
        column, row = (self._steps(steps)[::fineness].long() for steps in self.shape)
        self.orthogonal = (column[:, None] * self.shape[1] + row).flatten()

    def to_atoms(self, response: Tensor, delays: int) -> Tensor:
        """The adjoint of `to_band`: [..., M, N] to gains at the first `delays`."""
        taps = torch.fft.ifft(response, self.circle, norm="forward")
        return self.steering.mH @ taps[..., :delays].unflatten(-2, (-1, len(self.steering)))

    def to_band(self, gains: Tensor) -> Tensor:
        """Gains [..., Q, A, D] to the response [..., M, N]."""
        taps = (self.steering @ gains).flatten(-3, -2)
        return torch.fft.fft(taps, self.circle)[..., : self.num_subcarriers]

    def on_circle(self, power: Tensor) -> Tensor:
        """Powers [B, A, D] as a belief keeps them: on the usual grid, padded to 2N half taps."""
        power = torch.nn.functional.pad(power.detach(), (0, self.circle - power.shape[2]))
        if self.fineness == 2:
            return power
        power = power.unflatten(1, self.shape)
        for axis, steps in enumerate((*grid_shape(self.array), 2 * self.num_subcarriers), 1):
            # Each power is shared between the two steps that it lies between.
            place = self._steps(power.shape[axis]) * steps / power.shape[axis]
            power, share = power.movedim(axis, -1), place.frac().to(self.real)
            coarse = power.new_zeros(*power.shape[:-1], steps)
            coarse.index_add_(-1, place.long(), power * (1 - share))
            power = coarse.index_add_(-1, (place.long() + 1) % steps, power * share)
            power = power.movedim(-1, axis)
        return power.flatten(1, 2)

    def bell(self, columns: float, rows: float) -> Tensor:
        """[A, A]: a Gaussian blur over the angles, of so many steps in each; rows sum to one."""

        def along(steps: int, width: float) -> Tensor:
            index = self._steps(steps)
            distance = (index[:, None] - index + steps / 2) % steps - steps / 2
            return (-(distance / width).square() / 2).softmax(1).to(self.real)

        bell = torch.kron(along(self.shape[0], columns), along(self.shape[1], rows))
        return bell * (bell > 1e-7)  # the tails would breed denormal numbers, which are slow

    @property
    def overlap(self) -> Tensor:
        """[A, A]: the squared cosine between two angles' steering vectors."""
        return (self.steering.mH @ self.steering / len(self.steering)).abs().square()

    @cached_property
    def fewest_angles(self) -> tuple[Tensor, Tensor]:
        """Steering [R·C, J] on the fewest angles that make any covariance, and weights [J, A].

        Powers γ on the grid give the same covariance as weights·γ on those angles, because a
        side of n elements has only 2n - 1 distances.
        """
        sizes = (self.array.columns, self.array.rows)
        fewest, weights = tuple(2 * size - 1 for size in sizes), []
        for count, steps in zip(fewest, self.shape, strict=True):
            apart = self._steps(count)[:, None] / count - self._steps(steps) / steps
            distances = self._steps(count) - count // 2
            weights.append((2 * torch.pi * apart[..., None] * distances).cos().mean(2))
        return steering(self.array, fewest).to(self.steering), torch.kron(*weights).to(self.real)

    def _steps(self, count: int) -> Tensor:
        return torch.arange(count, dtype=torch.float64, device=self.device)


def envelope(profile: Tensor) -> Tensor:
    """The running mean of a delay profile [B, 1, D] over four taps to either side."""
    padded = torch.nn.functional.pad(profile, (8, 8), mode="replicate")
    return torch.nn.functional.avg_pool1d(padded, 17, 1)


def spread_delays(values: Tensor, *weights: float) -> Tensor:
    """Add to each delay of [..., D] its neighbours, weighted by their distance in steps."""
    out = values.clone()
    for distance, weight in enumerate(weights, 1):
        out[..., distance:].add_(values[..., :-distance], alpha=weight)
        out[..., :-distance].add_(values[..., distance:], alpha=weight)
    return out
