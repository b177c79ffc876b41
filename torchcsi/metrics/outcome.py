"""What a metric scores: what the base station has learned, beside the truth."""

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
    """The scored slots of B trials. The station has an `estimate`, or only `reported` directions.

    Attributes:
        channel: the truth, [B, T slots, R receive antennas, M ports, L taps or N subcarriers].
        estimate: of the channel, with the same first four axes.
        reported: directions [B, T, V layers, S subbands, M], with zeros beyond a report's rank.
        cqi: [B, T], if the reports have one.
        num_subcarriers: N.
        blocks: the band's resource blocks.
        users: so many consecutive trials are served together.
        snr_db: of the data.
        power: the channel's mean |H|² on one port and subcarrier.
        pilot_share: of a slot's resource elements, which the pilots take.
        data_subcarriers: the n on which a rate is worked out.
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
    def best_layers(self) -> Tensor:
        """[B, T, V, S, M], of the true channel."""
        return user_layers(self.response, self.subbands, self.layers.shape[2])

    @cached_property
    def layers(self) -> Tensor:
        """[B, T, V, S, M], as reported, or the one that the estimate has."""
        if self.estimate is None:
            assert self.reported is not None
            return self.reported
        response = self.estimate.response(self.num_subcarriers)
        return user_directions(response, self.subbands)[:, :, None]

    @property
    def best_directions(self) -> Tensor:
        """[B, T, S, M], the first of `best_layers`."""
        return self.best_layers[:, :, 0]

    @property
    def directions(self) -> Tensor:
        """[B, T, S, M], the first of `layers`."""
        return self.layers[:, :, 0]

    @cached_property
    def ranks(self) -> Tensor:
        """[B, T]; one where the station knows nothing."""
        return self.layers.flatten(3).any(3).sum(2).clamp(min=1)

    @cached_property
    def sinr_alone(self) -> Tensor:
        """[B, T, n, V] of a user who has all the power, on its layers as they stand."""
        precoder = precoder_of(self.layers)[:, :, self._subband_of]
        return layer_sinr(self._sampled[..., None, :, :], precoder, 10 ** (-self.snr_db / 10))[
            ..., 0, :
        ]

    @cached_property
    def sinr_together(self) -> Tensor:
        """[B, T, n, V] of users who are served together, by zero forcing."""
        if self.estimate is None:
            known = (
                self.layers[:, :, :, self._subband_of].transpose(2, 3)
                * self.layers.shape[-1] ** 0.5
            )
        else:
            response = self.estimate.response(self.num_subcarriers) / self.power**0.5
            known = response[:, :, :1, :, self.data_subcarriers].movedim(-1, 2)
        known, real = (
            x.unflatten(0, (-1, self.users)).movedim(1, 3) for x in (known, self._sampled)
        )
        return shared_sinr(known, real, self.snr_db).movedim(3, 1).flatten(0, 1)

    @cached_property
    def failures(self) -> Tensor:
        """[B, T]: the chance that a block fails, if sent to the user alone at the reported CQI."""
        assert self.cqi is not None
        failures = block_errors(self.sinr_alone.flatten(0, 1), self.ranks.flatten(), self.blocks)
        return failures.gather(1, self.cqi.reshape(-1, 1)).view_as(self.cqi)

    def over_slots(self, values: Tensor) -> Tensor:
        """The mean [B] of `values` [B, T]. A file's slots that have no signal are left out."""
        heard = self.response.flatten(2).any(2) | (not self.channel.in_frequency)
        return (values * heard).sum(1) / heard.sum(1).clamp(min=1)

    @cached_property
    def _sampled(self) -> Tensor:
        return self.response[..., self.data_subcarriers].movedim(-1, 2)

    @cached_property
    def _subband_of(self) -> Tensor:
        widths = subband_widths(self.subbands, self.num_subcarriers)
        index = torch.repeat_interleave(torch.tensor(widths, device=self.layers.device))
        return index[self.data_subcarriers]
