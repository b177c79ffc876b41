"""What a metric scores: what the base station has learned, beside the truth."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchcsi.channels.source import Channels
from torchcsi.feedback.directions import user_directions


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """The scored slots of B trials. The station has an `estimate`, or only `reported` directions.

    Attributes:
        channel: the truth, [B, T slots, R receive antennas, M ports, L taps or N subcarriers].
        estimate: of the channel, with the same first four axes.
        reported: directions [B, T, S subbands, M].
        num_subcarriers: N.
        subbands: S.
        users: so many consecutive trials are served together.
        snr_db: of the data.
        power: the channel's mean |H|² on one port and subcarrier.
        pilot_share: of a slot's resource elements, which the pilots take.
        data_subcarriers: those on which a rate is worked out.
    """

    channel: Channels
    estimate: Channels | None = None
    reported: Tensor | None = None
    num_subcarriers: int
    subbands: int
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
    def best_directions(self) -> Tensor:
        """[B, T, S, M], of the true channel."""
        return user_directions(self.response, self.subbands)

    @cached_property
    def directions(self) -> Tensor:
        """[B, T, S, M], as reported or as the estimate has them."""
        if self.estimate is None:
            assert self.reported is not None
            return self.reported
        return user_directions(self.estimate.response(self.num_subcarriers), self.subbands)

    @cached_property
    def known_response(self) -> Tensor:
        """[B, T, M, N], from which the station builds one stream's precoder for each trial."""
        if self.estimate is not None:
            return self.estimate.response(self.num_subcarriers)[:, :, 0] / self.power**0.5
        band = torch.arange(self.num_subcarriers, device=self.directions.device)
        widths = band.new_tensor([len(part) for part in band.tensor_split(self.subbands)])
        return self.directions.mT.repeat_interleave(widths, -1) * self.directions.shape[-1] ** 0.5
