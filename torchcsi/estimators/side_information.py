"""What an estimator that is built by name is given besides its pilots."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import InputError

Paths = list[tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Truth:
    """What only a simulation knows, and only an oracle or a baseline may use.

    Attributes:
        tap_power: [B, T, L], each tap's variance on one antenna; zero off the support.
        noise_var: [B], of one pilot. It is the same for all B unless the estimator is `batched`.
        mean_tap_power: the channel's power spread over all taps.
        correlation: of the amplitudes from slot to slot.
        persistence: of the whole channel, which also loses the taps that die.
        paths: gives each channel's delays [paths] in samples and covariances [paths, M, M].
    """

    tap_power: Tensor
    noise_var: Tensor
    mean_tap_power: float
    correlation: float
    persistence: float
    paths: Callable[[], Paths]

    @property
    def support(self) -> Tensor:
        return self.tap_power > 0


@dataclass(frozen=True, kw_only=True)
class SideInformation:
    """What a base station knows, and in a sweep the `truth` for oracles.

    Attributes:
        trained: gives an instance of a class, made from training channels.
        user_antennas: so many consecutive channels are one user's.
        num_users: so many consecutive channels are served together.
        noise_var: of one pilot, if the user has given it.
        sparsity: K in taps, if the user has given it.
        fixed_sparsity: K of the methods that fix it.
        weights: of the learned estimator; the shipped ones if None.
    """

    array: AntennaArray
    trained: Callable[[Any], Any]
    user_antennas: int = 1
    num_users: int = 1
    noise_var: float | None = None
    sparsity: int | None = None
    fixed_sparsity: int = 6
    weights: Path | None = None
    truth: Truth | None = None

    @property
    def oracle(self) -> Truth:
        if self.truth is None:
            raise InputError("this method must be told the true channel, so it runs in sweeps only")
        return self.truth

    @property
    def active_taps(self) -> Tensor | int:
        """K: the true one [B, T] in a sweep, else the user's."""
        if self.truth is not None:
            return self.truth.support.sum(-1)
        if self.sparsity is None:
            raise InputError("this method needs --sparsity")
        return self.sparsity

    @property
    def active_coefficients(self) -> Tensor | int:
        """K·M."""
        return self.active_taps * self.array.num_ports

    @property
    def bayesian_arguments(self) -> dict[str, Any]:
        """The arguments that the off-grid estimators share."""
        return {
            "array": self.array,
            "noise_var": self.noise_var,
            "user_antennas": self.user_antennas,
        }
