"""Beams for each UE's CSI-RS from its soundings, as Release 17's port selection assumes them."""

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require, require_range
from torchcsi.feedback.loop.soundings import Sounding, SoundingComb, SoundingReader, Soundings
from torchcsi.feedback.loop.space import BeamDelaySpace
from torchcsi.tensors import put, rows_where, take


class Eigenbeams:
    """The leading eigenvectors, over elements and subcarriers, of each UE's channel covariance.

    The covariance is the one that the closed loop takes from the same soundings. Each eigenvector
    makes one beamformed port on each polarisation. Call `sound` in any slots, then `refit`.

    Attributes:
        most_ports: the greatest number of beamformed ports.
    """

    def __init__(
        self,
        array: AntennaArray | str,
        num_subcarriers: int,
        num_users: int,
        device: torch.device | str = "cpu",
    ) -> None:
        self._space = BeamDelaySpace(as_array(array), num_subcarriers, device)
        self._reader = SoundingReader(self._space)
        self._soundings = Soundings.none(num_users, self._space)
        self._comb: SoundingComb | None = None
        self._vectors: Tensor | None = None
        self.most_ports = self._space.array.polarisations * self._space.num_eigenvectors

    def sound(self, uplink: Tensor, subcarriers: Tensor, carrier_ratio: float) -> None:
        """Take in one slot's soundings [B, M, tones], as `LoopStation.sound` does."""
        uplink = uplink.to(self._space.device)
        uplink, self._comb = self._reader.read(uplink, subcarriers, carrier_ratio)
        users = rows_where(uplink.flatten(1).any(1))
        if len(users) == 0:
            return
        sounding = Sounding.of(uplink[users], self._comb, self._space)
        soundings = take(self._soundings, users)
        put(self._soundings, users, soundings.added(sounding, soundings.rays_changed(sounding)))

    def refit(self, num_ports: int, keep_ports: bool = False) -> None:
        """Fix `num_ports` beams for each UE, from its soundings so far.

        With `keep_ports`, the beams span the same space, but each stays as near as it can to the
        one before. A codec with memory needs that.
        """
        require(self._comb is not None, "call sound before refit")
        assert self._comb is not None
        polarisations = self._space.array.polarisations
        require_range("the beamformed ports", num_ports, polarisations, self.most_ports)
        require(num_ports % polarisations == 0, "each polarisation needs as many beamformed ports")
        powers = self._soundings.wave_powers(self._comb)
        vectors = torch.stack([self._space.eigenbasis(power).vectors for power in powers])
        vectors = vectors[:, : num_ports // polarisations]
        if keep_ports and self._vectors is not None:
            # The orthogonal Procrustes problem: the new basis that is nearest to the old one.
            left, _, right = torch.linalg.svd(self._vectors @ vectors.mH)
            vectors = left @ right @ vectors
        self._vectors = vectors

    def response(self, gains: Tensor) -> Tensor:
        """The response [B, ..., M, N] that has these `gains` [B, ..., ports] on the beams."""
        gains = gains.to(self._beams)
        coefficients = gains.reshape(len(gains), -1, self._beams.shape[1]) @ self._beams
        shape = (*gains.shape[:-1], self._space.array.polarisations, -1)
        return self._space.response(coefficients.view(shape))

    @property
    def _beams(self) -> Tensor:
        require(self._vectors is not None, "call refit before the beams are used")
        assert self._vectors is not None
        return self._vectors
