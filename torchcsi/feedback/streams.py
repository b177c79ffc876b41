"""The two ends of digital feedback: channels to bits, and bits to precoders."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require, require_range
from torchcsi.estimators.prediction import ChannelPredictor
from torchcsi.feedback.building import AnyCodec, Rank, build_codec, has_two_parts
from torchcsi.feedback.codebooks.part1 import Part1, Summary
from torchcsi.feedback.codec import State, are_bits, of_users, with_users
from torchcsi.feedback.directions import precoder_of, user_layers
from torchcsi.feedback.layered import Part2
from torchcsi.feedback.quality import UserLink
from torchcsi.feedback.subbands import BandwidthPart, Subbands, count_subbands
from torchcsi.tensors import peak, put, rows_where, take


class Decoded(NamedTuple):
    """The reports of B users. `layers` is [B, intervals, V, S, M], with zeros beyond the rank."""

    layers: Tensor
    rank: Tensor
    cqi: Tensor
    cqi_offsets: Tensor
    part2_length: Tensor


class _End:
    def __init__(
        self,
        codec: AnyCodec,
        array: AntennaArray | str,
        subbands: Subbands,
        bits: int | None = None,
        *,
        refresh: int | None = None,
        rank: Rank = None,
        subband_cqi: bool = False,
        intervals: int = 1,
        window: int = 2,
    ) -> None:
        require_range("refresh", 1 if refresh is None else refresh, 1)
        self.array, self.subbands, self._cut = as_array(array), count_subbands(subbands), subbands
        more = {"intervals": intervals, "window": window}
        more["precoders_a_subband"] = getattr(subbands, "precoders_a_subband", 1)
        self._codec = build_codec(codec, self.array, self.subbands, bits, rank, **more)
        self.ranks, self.intervals = self._codec.ranks, intervals
        self.notes, self._part1 = list(self._codec.notes), None
        if has_two_parts(codec, rank):
            offsets = len(subbands.cqi_widths) if isinstance(subbands, BandwidthPart) else subbands
            self._part1 = Part1(self.ranks, offsets if subband_cqi else 0, self._codec.counts)
        require(self._part1 or not subband_cqi, "a report has a CQI only if it has a rank")
        self.part1_bits = self._part1.bits if self._part1 else 0
        self.bits = self.part1_bits + self._codec.most_bits
        self._state: State = ()
        self._slot, self._users, self._refresh = 0, 0, refresh

    @property
    def has_memory(self) -> bool:
        """Whether a report's meaning depends on the earlier ones."""
        return len(self._codec.start(1)) > 0

    def _next_slot(self, users: int) -> None:
        require(self._users in (0, users), f"the stream has {self._users} users, not {users}")
        if self._slot == 0 or (self._refresh is not None and self._slot % self._refresh == 0):
            self._state = self._codec.start(users)
        self._slot, self._users = self._slot + 1, users

    def _nothing(self, users: int) -> Decoded:
        shape = (users, self.intervals, max(self.ranks), self.subbands, self.array.num_ports)
        rank, cqi, length = torch.zeros(3, users, dtype=torch.long)
        offsets = rank.new_zeros(users, self._part1.cqi_subbands if self._part1 else 0)
        return Decoded(torch.zeros(shape, dtype=torch.complex64), rank, cqi, offsets, length)

    @torch.no_grad()
    def _decode(self, bits: Tensor, state: State) -> tuple[Decoded, State]:
        first, second = bits.to("cpu", torch.uint8).tensor_split([self.part1_bits], 1)
        found, summaries = self._nothing(len(bits)), [Summary(1, 0, [], 0)] * len(bits)
        if self._part1 is not None:
            summaries = [*map(self._part1.read, first.numpy())]
        *columns, counts = zip(*summaries, strict=True)
        for field, column in zip(found[1:4], columns, strict=True):
            field[:] = torch.tensor(column)
        for rank in found.rank.unique().tolist():
            users = np.flatnonzero(found.rank == rank)
            part2 = Part2(second[users].to(bits.device), [counts[user] for user in users])
            layers, lengths, after = self._codec.decode(rank, part2, of_users(state, users))
            found.layers[users, :, :rank] = layers.cpu()
            found.part2_length[users] = torch.tensor(lengths)
            state = with_users(state, users, after)
        return found, state

    def _mask(self, lost: Tensor) -> np.ndarray:
        mask = torch.as_tensor(lost).numpy(force=True).astype(bool)
        require(
            mask.shape == (self._users,), f"lost must be [{self._users}], not {list(mask.shape)}"
        )
        return mask


class Encoder(_End):
    """The user's end. A slot's bits depend on no later slot.

    Args:
        codec: "type1", "etype2", "doppler" or "port-selection", each in the best combination that
            fits ("etype2-3" fixes one); "predictive"; or your own `Codec` as a class or an object.
        array: the panel, such as "2x8x2".
        subbands: S, into which the band is divided equally, or a `BandwidthPart`.
        bits: the most that the precoder may take; by default what the codec fixes, or 111 a layer.
        ahead: describe the channel so many slots on, as predicted from the past ones.
        snr_db: the transmit power over the noise for |H| = 1, from which rank and CQI are chosen.
        refresh: a codec with memory starts afresh every so many slots; for links that do not
            say which reports they lost.
        rank: 1 to 4, a list of those, or "auto". With it a report is the standard's part 1, then
            part 2 padded with zeros. Without it, a report has one direction and no CQI.
        subband_cqi: whether each subband has a CQI too.
        intervals: of the Doppler codebook: 1, 2, 4 or 8 slots, of which the first is `ahead`.
        window: of port selection with two delays: 2 or 4.

    Attributes:
        bits: the length of each report, of which the first `part1_bits` are part 1.
        ranks: those that are allowed.
        notes: where the configuration departs from the standard.
    """

    def __init__(
        self,
        codec: AnyCodec,
        array: AntennaArray | str,
        subbands: Subbands,
        bits: int | None = None,
        *,
        ahead: int = 0,
        snr_db: float = 20.0,
        refresh: int | None = None,
        rank: Rank = None,
        subband_cqi: bool = False,
        intervals: int = 1,
        window: int = 2,
    ) -> None:
        settings: dict[str, Any] = {"refresh": refresh, "rank": rank, "subband_cqi": subband_cqi}
        super().__init__(
            codec, array, subbands, bits, intervals=intervals, window=window, **settings
        )
        require_range("ahead", ahead, 0, 10)
        require_range("snr_db", snr_db, -100, 200)
        self.predictor = ChannelPredictor(self.array, ahead + self.intervals - 1)
        self._ahead, self._noise = ahead, 10 ** (-snr_db / 10)
        self._report: Tensor | None = None
        self._state_before: State = ()
        self._measured: tuple[Tensor, Tensor | None] | None = None

    @property
    def reconstruction(self) -> Tensor | None:
        """[B users, S subbands, M ports]: what a decoder makes of the last report."""
        if self._report is None:
            return None
        return (
            self._decode(self._report, self._state_before)[0]
            .layers[:, 0, 0]
            .to(self._report.device)
        )

    def step(self, response: Tensor) -> Tensor:
        """The channel [B users, M ports, N subcarriers] to zeros and ones [B, bits] in uint8.

        A user with R antennas, [B, R, M, N], sends one report for them all. A channel of zeros is
        a slot that was not measured; the station then keeps what it has.
        """
        response = self._checked(response)
        require(self._users in (0, len(response)), f"the stream has {self._users} users")
        self.predictor.observe(response.flatten(0, 1))
        aheads = range(self._ahead, self._ahead + self.intervals)
        predicted = [self.predictor.predict(ahead).view_as(response) for ahead in aheads]
        antennas, lowest = response.shape[1], self.ranks[0]
        require(lowest <= antennas, f"rank {lowest} needs {lowest} antennas a user, not {antennas}")
        rank = max(rank for rank in self.ranks if rank <= antennas)
        layers = torch.stack([user_layers(x, self._cut, rank) for x in predicted], 1)
        return self.encode(layers, predicted[0])

    @torch.no_grad()
    def encode(self, direction: Tensor, response: Tensor | None = None) -> Tensor:
        """`step` for directions of unit norm that you found yourself.

        Args:
            direction: [B, S subbands, M ports], [B, layers, S, M] or [B, intervals, layers, S, M].
            response: [B, R, M, N], from which rank and CQI are chosen. Without it the rank is the
                highest that the layers allow, and the CQI is 0.
        """
        layers, response = self._held(self._as_layers(direction), response)
        ranks = [rank for rank in self.ranks if rank <= layers.shape[2]]
        require(ranks, f"rank {self.ranks[0]} needs as many layers, not {layers.shape[2]}")
        self._next_slot(len(layers))
        before = self._state_before = self._state
        link = None
        if response is not None and self._part1 is not None:
            link = UserLink(response, self._cut, self._noise, self._part1.cqi_subbands > 0)
        report = torch.zeros(len(layers), self.bits, dtype=torch.uint8)
        best = torch.full((len(layers),), -1.0, dtype=torch.float64)
        for rank in ranks if link else ranks[-1:]:
            bits, rate, state = self._at_rank(layers[:, :, :rank], link, before)
            better = np.flatnonzero(rate > best)
            report[better], best[better] = bits[better], rate[better]
            self._state = with_users(self._state, better, of_users(state, better))
        self._report = report.to(layers.device)
        return self._report.clone()

    def lost(self, lost: Tensor) -> None:
        """Say, before the next slot, whose last report did not arrive: [B], boolean."""
        if self._report is not None and len(users := np.flatnonzero(self._mask(lost))):
            self._state = with_users(self._state, users, of_users(self._state_before, users))

    def _at_rank(
        self, layers: Tensor, link: UserLink | None, state: State
    ) -> tuple[Tensor, Tensor, State]:
        """The bits, the throughput [B] that the users expect of them, and the next state."""
        users, rank = len(layers), layers.shape[2]
        part2, after = self._codec.encode(layers, state)
        rate = torch.zeros(users, dtype=torch.float64)
        if self._part1 is None:
            return part2.bits, rate, after
        cqi, offsets = [0] * users, [[0] * self._part1.cqi_subbands] * users
        if link is not None:
            decoded = self._codec.decode(rank, part2, state)[0]
            cqi, offsets, rate = link.quality(precoder_of(decoded[:, 0]))
        fields = zip(cqi, offsets, part2.counts, strict=True)
        first = np.stack([self._part1.write(Summary(rank, *x)) for x in fields])
        return torch.cat([torch.from_numpy(first), part2.bits], 1), rate, after

    def _held(self, layers: Tensor, response: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """With the last measurement in place of none, unless the codec can say that itself."""
        response = None if response is None else self._checked(response)
        require(
            response is None or len(response) == len(layers),
            "the users of direction and response differ",
        )
        empty, last = ~layers.flatten(1).any(1), self._measured
        if (
            empty.any()
            and last
            and last[0].shape == layers.shape
            and not self._codec.skips_empty_slots
        ):
            layers = last[0].where(empty.view(-1, 1, 1, 1, 1), layers)
            if response is not None and last[1] is not None and last[1].shape == response.shape:
                response = last[1].where(empty.view(-1, 1, 1, 1), response)
        self._measured = (layers.clone(), None if response is None else response.clone())
        return layers, response

    def _as_layers(self, direction: Tensor) -> Tensor:
        shape = (self.subbands, self.array.num_ports)
        require(
            isinstance(direction, Tensor)
            and direction.is_complex()
            and direction.ndim in (3, 4, 5)
            and direction.shape[-2:] == shape
            and direction.numel(),
            f"direction must be a complex tensor [B, {shape[0]}, {shape[1]}], "
            f"not {type(direction).__name__} {list(np.shape(direction))}",
        )
        require(direction.isfinite().all(), "direction holds NaN or infinity")
        while direction.ndim < 5:
            direction = direction.unsqueeze(1)
        require(
            direction.shape[1] == self.intervals,
            f"direction must be [B, {self.intervals} intervals, layers, S, M]",
        )
        return direction

    def _checked(self, response: Tensor) -> Tensor:
        ports = self.array.num_ports
        require(
            isinstance(response, Tensor)
            and response.ndim in (3, 4)
            and response.is_complex()
            and response.shape[-2] == ports
            and response.numel(),
            f"the array {self.array} needs a complex tensor [B, {ports}, N] or [B, R, {ports}, N], "
            f"not {type(response).__name__} {list(np.shape(response))}",
        )
        require(peak(response, response.ndim).isfinite(), "the channel holds NaN or infinity")
        return response[:, None] if response.ndim == 3 else response


class Decoder(_End):
    """The base station's end. It sees only the bits.

    It takes the arguments of its `Encoder`, but for `ahead` and `snr_db`. After a step its
    properties hold what each user last reported, or zeros.
    """

    _known: Decoded | None = None

    def step(self, bits: Tensor, lost: Tensor | None = None) -> Tensor:
        """Bits [B users, bits] to the first layer's directions [B, S subbands, M ports].

        They have unit norm. Users whose report was `lost` [B] keep their last one.
        """
        require(
            are_bits(bits, (*np.shape(bits)[:1], self.bits)) and len(bits),
            f"reports must be a tensor of zeros and ones, [B, {self.bits}], "
            f"not {list(np.shape(bits))}",
        )
        self._next_slot(len(bits))
        self._known, self._device = self._known or self._nothing(len(bits)), bits.device
        heard = np.arange(len(bits)) if lost is None else np.flatnonzero(~self._mask(lost))
        if len(heard):
            found, state = self._decode(bits[heard], of_users(self._state, heard))
            self._state = with_users(self._state, heard, state)
            self._known.part2_length[heard] = found.part2_length
            measured = rows_where(found.layers.flatten(1).any(1))
            put(self._known, torch.from_numpy(heard)[measured], take(found, measured))
        return self.layers[:, 0, 0]

    @property
    def layers(self) -> Tensor:
        """Every direction, [B, intervals, layers, S, M]; zeros beyond a user's rank."""
        return self._last("layers")

    @property
    def precoder(self) -> Tensor:
        """[B, S, M, layers] for y = H·w, with columns of norm 1/√rank and zeros beyond the rank.

        With several intervals it is [B, intervals, S, M, layers].
        """
        return precoder_of(self.layers).squeeze(1)

    @property
    def rank(self) -> Tensor:
        """[B]."""
        return self._last("rank")

    @property
    def cqi(self) -> Tensor:
        """[B], wideband, in table 2 (256QAM)."""
        return self._last("cqi")

    @property
    def cqi_offsets(self) -> Tensor:
        """[B, subbands with a CQI], as `Report` describes them."""
        return self._last("cqi_offsets")

    @property
    def part2_length(self) -> Tensor:
        """[B], without the padding."""
        return self._last("part2_length")

    def _last(self, name: str) -> Tensor:
        require(self._known, "the decoder has had no report yet")
        return getattr(self._known, name).to(self._device, copy=True)
