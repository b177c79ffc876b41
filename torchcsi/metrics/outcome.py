"""What a metric scores: what the gNB has learned, beside the truth."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchcsi.channels.source import Channels
from torchcsi.feedback.directions import precoder_of, user_directions, user_layers
from torchcsi.feedback.quality import block_errors, layer_sinr
from torchcsi.feedback.subbands import Subbands, subband_widths
from torchcsi.metrics.rate import shared_sinr


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """The scored slots of B trials. The gNB has an `estimate`, or only `reported` directions.

    The axes are B trials, T scored slots, R receive antennas, M ports, N subcarriers, D data
    subcarriers, V layers and S subbands. What several metrics need is worked out once.

    Attributes:
        channel: the truth, [B, T, R, M, taps or N].
        estimate: the gNB's estimate of the channel, with the same first four axes.
        reported: directions [B, T, V, S, M], with zeros beyond a report's rank.
        cqi: [B, T], if the reports have one.
        num_subcarriers: N.
        blocks: the number of PRBs in the band.
        subbands: how the band is cut into the S parts that each get a precoder.
        users: how many UEs are served together. Each is one of so many consecutive trials.
        snr_db: the SNR of the data.
        power: the channel's mean |H|² per port and subcarrier.
        pilot_share: the share of a slot's REs that the pilots take.
        data_subcarriers: picks the D subcarriers over which a rate is averaged.
    """

    channel: Channels
    estimate: Channels | None = None
    reported: Tensor | None = None
    cqi: Tensor | None = None
    num_subcarriers: int
    blocks: float
    subbands: Subbands
    users: int
    snr_db: float
    power: float
    pilot_share: float
    data_subcarriers: slice

    @cached_property
    def response(self) -> Tensor:
        """The true response [B, T, R, M, N], at unit mean power."""
        return self.channel.response(self.num_subcarriers) / self.power**0.5

    @cached_property
    def layers(self) -> Tensor:
        """The gNB's directions [B, T, V, S, M]: those reported, or its estimate's strongest."""
        if self.estimate is None:
            assert self.reported is not None
            return self.reported
        response = self.estimate.response(self.num_subcarriers)
        return user_directions(response, self.subbands)[:, :, None]

    @cached_property
    def best_layers(self) -> Tensor:
        """The true channel's strongest eigenvectors [B, T, V, S, M]."""
        return user_layers(self.response, self.subbands, self.layers.shape[2])

    @property
    def directions(self) -> Tensor:
        """[B, T, S, M], the first of `layers`."""
        return self.layers[:, :, 0]

    @property
    def best_directions(self) -> Tensor:
        """[B, T, S, M], the first of `best_layers`."""
        return self.best_layers[:, :, 0]

    @cached_property
    def ranks(self) -> Tensor:
        """The number of layers in use [B, T]. It is one where the gNB knows nothing."""
        is_in_use = self.layers.flatten(3).any(3)
        return is_in_use.sum(2).clamp(min=1)

    @cached_property
    def sinr_alone(self) -> Tensor:
        """The SINR [B, T, D, V] of a UE that gets all the power, along its `layers`."""
        precoder = precoder_of(self.layers)[:, :, self._subband_of_data]
        group_of_one = self._data_response[..., None, :, :]
        noise = 10 ** (-self.snr_db / 10)
        return layer_sinr(group_of_one, precoder, noise)[..., 0, :]

    @cached_property
    def sinr_together(self) -> Tensor:
        """The SINR [B, T, D, V] of UEs that are served together by regularised zero forcing."""
        known = self._in_groups(self._known_channel)
        truth = self._in_groups(self._data_response)
        sinr = shared_sinr(known, truth, self.snr_db)  # [groups, T, D, users, V]
        return sinr.movedim(3, 1).flatten(0, 1)

    @cached_property
    def failures(self) -> Tensor:
        """The BLER [B, T] of a UE that is served alone, at the CQI that it reported."""
        assert self.cqi is not None
        sinr = self.sinr_alone.flatten(0, 1)
        bler_by_cqi = block_errors(sinr, self.ranks.flatten(), self.blocks)
        return bler_by_cqi.gather(1, self.cqi.reshape(-1, 1)).view_as(self.cqi)

    def over_slots(self, values: Tensor) -> Tensor:
        """The mean [B] of `values` [B, T]. A file's slots that have no signal are left out."""
        has_signal = self.response.flatten(2).any(2)
        # Taps come from the paper's model, in which a channel of zeros is a draw like any other.
        is_scored = has_signal | (not self.channel.in_frequency)
        return (values * is_scored).sum(1) / is_scored.sum(1).clamp(min=1)

    @property
    def _known_channel(self) -> Tensor:
        """What the gNB takes for each layer's channel [B, T, D, V, M], at unit power per port."""
        if self.estimate is None:
            num_ports = self.layers.shape[-1]
            directions = self.layers[:, :, :, self._subband_of_data]
            return directions.transpose(2, 3) * num_ports**0.5
        response = self.estimate.response(self.num_subcarriers) / self.power**0.5
        first_antenna = response[:, :, :1]
        return first_antenna[..., self.data_subcarriers].movedim(-1, 2)

    def _in_groups(self, values: Tensor) -> Tensor:
        """[B, T, D, ...] to [groups, T, D, users, ...]."""
        return values.unflatten(0, (-1, self.users)).movedim(1, 3)

    @cached_property
    def _data_response(self) -> Tensor:
        """The true response on the data subcarriers, [B, T, D, R, M]."""
        return self.response[..., self.data_subcarriers].movedim(-1, 2)

    @cached_property
    def _subband_of_data(self) -> Tensor:
        """The subband [D] in which each data subcarrier lies."""
        widths = subband_widths(self.subbands, self.num_subcarriers)
        subband = torch.repeat_interleave(torch.tensor(widths, device=self.layers.device))
        return subband[self.data_subcarriers]
