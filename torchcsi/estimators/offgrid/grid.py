"""The grid of plane waves, called atoms: twice as fine as the DFT beams and as the taps.

An atom's delay counts in steps of the grid from the start of a window of D steps. Powers are
[..., A angles, D]; gains are [..., Q polarisations, A, D]. Only the uplink's prior, which knows
more than a slot of pilots could show, lies on a finer grid.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.tensors import abs2, energy, phasors

USUAL = 2  # steps per beam and per tap
FINE = 3  # the same on the grid of the uplink's prior


def grid_shape(array: AntennaArray, fineness: int = USUAL) -> tuple[int, ...]:
    """The number of angles across the columns and across the rows."""
    return tuple(fineness * size if size > 1 else 1 for size in (array.columns, array.rows))


def steering(array: AntennaArray, shape: tuple[int, ...], carrier_ratio: float = 1.0) -> Tensor:
    """The steering vectors [elements of one polarisation, angles] on the CPU.

    `shape` is the number of evenly spaced angles across the columns and across the rows. With a
    `carrier_ratio`, the vectors are those of the same waves at so many times the frequency.
    """
    return torch.kron(*_steering_by_side(array, shape, carrier_ratio))


def _steering_by_side(
    array: AntennaArray, shape: tuple[int, ...], carrier_ratio: float = 1.0
) -> list[Tensor]:
    """The two Kronecker factors of `steering`: across the columns, and across the rows."""
    factors = []
    for num_elements, num_angles in zip((array.columns, array.rows), shape, strict=True):
        turns = carrier_ratio * torch.fft.fftfreq(num_angles, dtype=torch.float64, device="cpu")
        positions = torch.arange(num_elements, device="cpu")
        factors.append(phasors(positions[:, None] * turns, torch.complex128))
    return factors


def _kronecker_times(first: Tensor, second: Tensor, values: Tensor) -> Tensor:
    """(first ⊗ second)·values for `values` [..., rows, D], one factor at a time."""
    *leading, _, num_delays = values.shape
    by_first = values.reshape(-1, first.shape[1], second.shape[1] * num_delays)
    product = first.expand(len(by_first), -1, -1).bmm(by_first)
    if second.numel() > 1:  # otherwise it is one
        by_second = product.view(-1, second.shape[1], num_delays)
        product = second.expand(len(by_second), -1, -1).bmm(by_second)
    return product.view(*leading, -1, num_delays)


class FewestAngles(NamedTuple):
    """J angles that can stand in for all A when a covariance over the elements is built.

    A side of n elements has only 2n - 1 distances between elements. So powers γ on the grid give
    the same covariance as the (possibly negative) powers weights·γ on 2n - 1 angles per side.

    Attributes:
        steering: [elements, J].
        weights: [J, A].
    """

    steering: Tensor
    weights: Tensor


class Grid:
    """The atoms of an array and a band, in the precision and on the device of `like`.

    Attributes:
        shape: as `grid_shape` gives it. Angle = column step · row steps + row step.
        steering: [elements of one polarisation, A].
        dft_beams: [elements], the angles that are DFT beams, and so orthogonal to each other.
        num_delays: the steps in all N taps. Delays wrap round after so many.
    """

    def __init__(
        self, array: AntennaArray, num_subcarriers: int, like: Tensor, fineness: int = USUAL
    ) -> None:
        self.array = array
        self.num_subcarriers = num_subcarriers
        self.fineness = fineness
        self.device = like.device
        self.real_dtype = like.real.dtype
        self.shape = grid_shape(array, fineness)
        self.steering = steering(array, self.shape).to(like.device, like.dtype)
        self._sides = [side.to(self.steering) for side in _steering_by_side(array, self.shape)]
        self._adjoint_sides = [side.mH.resolve_conj().contiguous() for side in self._sides]
        self.num_elements = self.steering.shape[0]
        self.num_angles = self.steering.shape[1]
        self.num_delays = fineness * num_subcarriers
        angles = torch.arange(self.num_angles, device=like.device).view(self.shape)
        self.dft_beams = angles[::fineness, ::fineness].flatten()

    def to_band(self, gains: Tensor) -> Tensor:
        """The response [..., M, N] of the atoms' gains [..., Q, A, D]."""
        return torch.fft.fft(self.to_ports(gains), self.num_delays)[..., : self.num_subcarriers]

    def to_atoms(self, response: Tensor, num_delays: int) -> Tensor:
        """The adjoint of `to_band`: [..., M, N] to [..., Q, A, D] for the first D delays."""
        taps = torch.fft.ifft(response, self.num_delays, norm="forward")[..., :num_delays]
        return self.to_angles(taps)

    def band_power(self, gains: Tensor) -> Tensor:
        """Σ over the ports of |`to_band`|², averaged over the band: [..., Q, A, D] to [...].

        It depends only on the impulse responses' autocorrelation up to D steps. An FFT of 2·D
        points gives that, and is much shorter than one over the band.
        """
        size = 2 ** math.ceil(math.log2(2 * gains.shape[-1]))
        if size >= self.num_delays:
            return energy(self.to_band(gains), 2) / self.num_subcarriers
        in_band = torch.arange(self.num_delays, device=self.device) < self.num_subcarriers
        by_distance = torch.fft.rfft(in_band.to(self.real_dtype)) / self.num_subcarriers
        weights = torch.fft.irfft(by_distance[: size // 2], size)
        spectrum = abs2(torch.fft.fft(self.to_ports(gains), size)).sum(-2)
        return (spectrum @ weights).clamp(min=0)

    def to_ports(self, gains: Tensor) -> Tensor:
        """Each port's impulse response [..., M, D] for the atoms' gains [..., Q, A, D]."""
        across_columns, across_rows = self._sides
        return _kronecker_times(across_columns, across_rows, gains).flatten(-3, -2)

    def to_angles(self, taps: Tensor) -> Tensor:
        """The adjoint of `to_ports`: [..., M, D] to [..., Q, A, D]."""
        by_polarisation = taps.unflatten(-2, (-1, self.num_elements))
        across_columns, across_rows = self._adjoint_sides
        return _kronecker_times(across_columns, across_rows, by_polarisation)

    def energy_by_angle(self, symbols: Tensor) -> Tensor:
        """The energy [A] that pilot symbols [n, M] send to each angle, over the polarisations."""
        by_polarisation = symbols.reshape(-1, self.num_elements)
        element_gram = by_polarisation.mH @ by_polarisation
        return (self.steering.conj() * (element_gram @ self.steering)).real.sum(0)

    def lag_spectrum(self, power: Tensor, num_lags: int) -> Tensor:
        """Γ [lags, J, B]: powers γ [B, A, D] on the fewest angles, and their DFT over the delays.

        It is each angle's correlation between subcarriers that lie a lag apart.
        """
        spectrum = torch.fft.rfft(self.fewest_angles.weights @ power, self.num_delays)
        return spectrum[..., :num_lags].permute(2, 1, 0).contiguous()

    def stored_powers(self, power: Tensor) -> Tensor:
        """Powers [B, A, D] as a state keeps them: on the usual grid, padded to all 2N delays."""
        padding = self.num_delays - power.shape[2]
        power = torch.nn.functional.pad(power.detach(), (0, padding))
        if self.fineness == USUAL:
            return power
        power = power.unflatten(1, self.shape)
        usual_sizes = (*grid_shape(self.array), USUAL * self.num_subcarriers)
        for axis, size in enumerate(usual_sizes, 1):
            power = self._coarser(power.movedim(axis, -1), size).movedim(-1, axis)
        return power.flatten(1, 2)

    def angle_blur(self, column_width: float, row_width: float) -> Tensor:
        """[A, A]: a Gaussian blur over the angles, with standard deviations in steps of the grid.

        Its rows sum to one.
        """
        across_columns = self._circular_blur(self.shape[0], column_width)
        across_rows = self._circular_blur(self.shape[1], row_width)
        blur = torch.kron(across_columns, across_rows)
        return blur * (blur > 1e-7)  # the tails would breed denormal numbers, which are slow

    @cached_property
    def angle_overlap(self) -> Tensor:
        """[A, A]: the squared cosine between two angles' steering vectors."""
        cosine = self.steering.mH @ self.steering / self.num_elements
        return cosine.abs().square()

    @cached_property
    def fewest_angles(self) -> FewestAngles:
        """The weights are those of trigonometric interpolation (the Dirichlet kernel)."""
        shape = (2 * self.array.columns - 1, 2 * self.array.rows - 1)
        weights = []
        for fewest, on_grid in zip(shape, self.shape, strict=True):
            turns_apart = self._range(fewest)[:, None] / fewest - self._range(on_grid) / on_grid
            distances = self._range(fewest) - fewest // 2
            weights.append((2 * torch.pi * turns_apart[..., None] * distances).cos().mean(2))
        return FewestAngles(
            steering=steering(self.array, shape).to(self.steering),
            weights=torch.kron(*weights).to(self.real_dtype),
        )

    def _coarser(self, power: Tensor, size: int) -> Tensor:
        """The last axis on `size` steps; each power is shared between its two nearest ones."""
        position = self._range(power.shape[-1]) * size / power.shape[-1]
        below = position.long()
        above = (below + 1) % size
        upper_share = position.frac().to(self.real_dtype)
        coarse = power.new_zeros(*power.shape[:-1], size)
        coarse.index_add_(-1, below, power * (1 - upper_share))
        coarse.index_add_(-1, above, power * upper_share)
        return coarse

    def _circular_blur(self, size: int, width: float) -> Tensor:
        index = self._range(size)
        distance = (index[:, None] - index + size / 2) % size - size / 2
        exponent = -(distance / width).square() / 2
        return exponent.softmax(1).to(self.real_dtype)

    def _range(self, count: int) -> Tensor:
        return torch.arange(count, dtype=torch.float64, device=self.device)


def envelope(profile: Tensor) -> Tensor:
    """The running mean of a delay profile [B, 1, D] over eight steps to either side."""
    reach = 8
    padded = torch.nn.functional.pad(profile, (reach, reach), mode="replicate")
    return torch.nn.functional.avg_pool1d(padded, 2 * reach + 1, stride=1)


def spread_delays(values: Tensor, *weights: float) -> Tensor:
    """Add to each delay of [..., D] its neighbours at 1, 2, ... steps, with those `weights`."""
    spread = values.clone()
    for distance, weight in enumerate(weights, 1):
        spread[..., distance:].add_(values[..., :-distance], alpha=weight)
        spread[..., :-distance].add_(values[..., distance:], alpha=weight)
    return spread
