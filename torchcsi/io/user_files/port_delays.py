"""Ports that each have a delay of their own, from Wi-Fi's cyclic shifts or from unequal cables.

All ports of an array see the same paths, so their delay profiles agree except for such a delay. It
is found as the peak of the cross-correlation between one port's profile and the sum of the others.
Delays are in samples of 1 / (N · subcarrier spacing), and count from the first port.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.checks import InputError, require
from torchcsi.io.user_files.band import comb
from torchcsi.tensors import phasors


@dataclass(frozen=True)
class PortDelayThresholds:
    """Set by hand, so that 3GPP channels and the paper's channel raise no alarm; none is fitted.

    Attributes:
        oversampling: points of a delay profile per sample.
        least_delay: in samples, below which a port's delay is not reported.
        misfit_left: the share of a port's misfit to the others that may be left once its delay
            is removed. The misfit is one minus the correlation of the profiles.
        misfit_left_of_few: the same with fewer than `enough_channels`, where fading alone can
            make another path the strongest on one port.
        fewest_subcarriers: in use, below which no delays are searched for.
        least_peak: a profile's peak over its median, below which it may be mere noise.
        most_entries: of the responses that are looked at.
    """

    oversampling: int = 4
    least_delay: float = 1.0
    misfit_left: float = 0.4
    misfit_left_of_few: float = 0.1
    enough_channels: int = 4
    fewest_subcarriers: int = 16
    least_peak: float = 4.5
    most_entries: int = 2**18


THRESHOLDS = PortDelayThresholds()


def parse_port_delays(text: str, num_ports: int) -> Tensor:
    """[M] from text such as "0,-14.6,-7.3"."""
    try:
        delays = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--port-delays takes numbers joined by commas, not {text!r}") from None
    require(
        len(delays) == num_ports and all(map(math.isfinite, delays)),
        f"--port-delays must give a finite delay for each of the {num_ports} ports, not {text!r}",
    )
    return torch.tensor(delays, dtype=torch.float64)


def port_delay_text(delays: Tensor) -> str:
    """As `parse_port_delays` reads it."""
    # Adding zero turns -0.0 into 0.0.
    return ",".join(f"{round(delay, 2) + 0:g}" for delay in delays.tolist())


def port_ramps(delays: Tensor, num_subcarriers: int) -> Tensor:
    """[M, N]: what `delays` [M] multiply a response by, exp(-j2π·delay·(k - N//2) / N)."""
    from_dc = torch.arange(num_subcarriers) - num_subcarriers // 2
    return phasors(delays[:, None] * from_dc / num_subcarriers, torch.complex128)


def find_port_delays(response: Tensor) -> Tensor | None:
    """Each port's delay [M] in responses [n, M, N], or None if they do not clearly differ."""
    _, num_ports, size = response.shape
    response = response[response.flatten(1).any(1)]
    response = response[: max(1, THRESHOLDS.most_entries // (num_ports * size))]
    if num_ports < 2 or not len(response):
        return None
    # If only every k-th subcarrier is in use, the profile repeats k times, so the others are
    # dropped. The bandwidth stays the same, and with it the length of a sample.
    nulls = ~response.flatten(0, 1).any(0)
    used = response[..., comb(nulls)]
    if used.shape[2] < THRESHOLDS.fewest_subcarriers:
        return None
    profiles = _DelayProfiles(used)

    # Each port is aligned to the sum of the others, which must be roughly aligned already. Their
    # lags to the first port do that, unless it is faded. So lags of zero are tried too.
    lags_to_first = _peak_lags(profiles.correlations(profiles.spectra[:, :1]))
    start = max([torch.zeros(num_ports), lags_to_first], key=profiles.agreement)
    correlations = profiles.correlations_with_others(start)
    lags = _peak_lags(correlations)

    has_signal = correlations.any(1)
    first_lag = lags[has_signal][:1]
    if not len(first_lag):
        return None
    misfit_aligned = 1 - correlations.amax(1)
    misfit_as_stored = 1 - correlations[:, int(first_lag.round())]
    lags = _wrapped(lags - first_lag, profiles.length)
    delays = (lags * has_signal).double() / THRESHOLDS.oversampling
    few = len(response) < THRESHOLDS.enough_channels
    share = THRESHOLDS.misfit_left_of_few if few else THRESHOLDS.misfit_left
    clear = (delays.abs() >= THRESHOLDS.least_delay) & (misfit_aligned < share * misfit_as_stored)
    return delays if clear.any() else None


class _DelayProfiles:
    """The magnitudes of the impulse responses of [n, M, N], each with unit norm.

    Attributes:
        length: points of a profile; lags are counted in these.
        spectra: [n, M, length // 2 + 1], their real FFTs.
    """

    def __init__(self, response: Tensor) -> None:
        size = response.shape[2]
        self.length = THRESHOLDS.oversampling * size
        peaks = response.abs().amax(2, keepdim=True)
        response = (response / peaks.where(peaks > 0, 1)).to(torch.complex64)
        window = torch.hann_window(size + 2, periodic=False)[1:-1]
        profiles = torch.fft.ifft(response * window, self.length).abs()
        median = profiles[..., :: THRESHOLDS.oversampling].median(2, keepdim=True).values
        has_paths = profiles.amax(2, keepdim=True) > THRESHOLDS.least_peak * median
        # The median stands for the noise floor, and what lies below twice that is cut off.
        profiles = (profiles - 2 * median).clamp(min=0) * has_paths
        self.spectra = torch.fft.rfft(torch.nn.functional.normalize(profiles, dim=2))

    def correlations(self, references: Tensor) -> Tensor:
        """[M, lag], from 0 to 1, with the profiles whose spectra are `references` [n, M, ·]."""
        norms = torch.fft.irfft(references, self.length).norm(dim=2, keepdim=True)
        products = self.spectra * references.conj() / norms.clamp(min=1e-6)
        return torch.fft.irfft(products.mean(0), self.length)

    def correlations_with_others(self, lags: Tensor) -> Tensor:
        """[M, lag]: each port's `correlations` with the sum of the others, moved back by `lags`."""
        aligned = self._moved_back(lags)
        return self.correlations(aligned.sum(1, keepdim=True) - aligned)

    def agreement(self, lags: Tensor) -> float:
        """The norm of the sum of all ports' profiles, moved back by `lags` [M]."""
        return float(self._moved_back(lags).sum(1).norm())

    def _moved_back(self, lags: Tensor) -> Tensor:
        frequencies = torch.arange(self.spectra.shape[2]) / self.length
        return self.spectra * phasors(-lags[:, None].double() * frequencies, torch.complex64)


def _wrapped(lags: Tensor, length: int) -> Tensor:
    return (lags + length / 2) % length - length / 2


def _peak_lags(correlations: Tensor) -> Tensor:
    """[M]: where each row of [M, lag] peaks, by a parabola through the three highest points."""
    length = correlations.shape[1]
    best = correlations.argmax(1, keepdim=True)
    before, at, after = (correlations.gather(1, (best + step) % length) for step in (-1, 0, 1))
    curvature = (before - 2 * at + after).clamp(max=-1e-12)
    lags = best + (before - after) / (2 * curvature)
    return _wrapped(lags[:, 0], length)
