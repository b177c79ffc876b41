"""The two ends of digital feedback: the UE's `Encoder` and the gNB's `Decoder`.

Shapes use B UEs, R antennas per UE, V layers, S subbands, M ports and N subcarriers.
"""

import copy
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require, require_range, whole_number
from torchcsi.estimators.prediction import ChannelPredictor
from torchcsi.feedback.building import AnyCodec, CodecRequest, Rank, build_coder, has_two_parts
from torchcsi.feedback.codec import are_bits
from torchcsi.feedback.cqi_tables import require_cqi_table
from torchcsi.feedback.csi import (
    Csi,
    checked_snr,
    choose_rank,
    count_cqi_subbands,
    measured_layers,
    possible_ranks,
    ranks_for_antennas,
    without_cqi,
)
from torchcsi.feedback.directions import precoder_of
from torchcsi.feedback.layering import Candidate, Part2
from torchcsi.feedback.state import State, is_empty, of_users, with_users
from torchcsi.feedback.subbands import Subbands
from torchcsi.feedback.uci import Part1, Part1Fields, Pucch
from torchcsi.gradients import without_gradient
from torchcsi.tensors import peak
from torchcsi.unused import UnusedOptions

_MOST_AHEAD = 10  # slots


class _Received(NamedTuple):
    """What the gNB makes of B reports, with the length [B] of each one's part 2."""

    csi: Csi
    part2_length: Tensor


class _Measurement(NamedTuple):
    """What B UEs know: layers [B, intervals, V, S, M], and the channel [B, R, M, N] if given."""

    layers: Tensor
    response: Tensor | None


class _End:
    """What both ends have: the report's format, and their own copy of the codec with its states."""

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
        wideband_pmi: bool = False,
        pucch: bool = False,
        cqi_table: int = 2,
        weights: str | Path | None = None,
    ) -> None:
        request = CodecRequest(
            codec=codec,
            array=as_array(array),
            subbands=subbands,
            bits=bits,
            rank=rank,
            intervals=whole_number("intervals", intervals, 1),
            window=window,
            wideband_pmi=wideband_pmi or pucch,
            weights=weights,
        )
        self._coder = build_coder(request)
        self.array = request.array
        self.subbands = request.num_subbands
        self.intervals = request.intervals
        self.ranks = self._coder.ranks
        self.notes = list(self._coder.codec.notes)
        self.weights_id = self._coder.codec.weights_id

        self.has_cqi = has_two_parts(codec, rank)
        self.cqi_table = cqi_table
        require_cqi_table(cqi_table)
        require(
            self.has_cqi or (not subband_cqi and cqi_table == 2),
            "a report has a CQI only if it has a rank; pass one, such as 1 or auto",
        )
        cqi_subbands = count_cqi_subbands(subbands) if subband_cqi else 0
        self._part1 = Part1(self.ranks, cqi_subbands, self._coder.num_sizes, self.has_cqi)
        self.bits = self._part1.bits + self._coder.most_bits
        self.part1_bits = self._part1.bits
        self._pucch = None
        if pucch:
            require(not subband_cqi, "the one-part report on PUCCH has only a wideband CQI")
            pmi_bits = [self._coder.codec.payload_lengths(allowed)[0] for allowed in self.ranks]
            self._pucch = Pucch(tuple(pmi_bits))
            self.part1_bits = self.bits

        self._band = subbands  # may be a BandwidthPart, whereas self.subbands is a count
        self._refresh = None if refresh is None else whole_number("refresh", refresh, 1)
        self._states: list[State] = []
        self._slot = 0
        self._users = 0

        unused = UnusedOptions({"window": window, "refresh": refresh}, defaults={"window": 2})
        unused.unless(str(codec).startswith("port-selection"), "window", "it is for port selection")
        unused.unless(refresh is None or self.has_memory, "refresh", "this codec has no memory")

    @property
    def has_memory(self) -> bool:
        """Whether a report's meaning depends on the earlier ones."""
        return not is_empty(self._coder.codec.start(1))

    def _states_for_slot(self, users: int, device: torch.device) -> list[State]:
        """The codec's states before this slot's report."""
        self._require_users(users)
        refreshes = self._refresh is not None and self._slot % self._refresh == 0
        if self._slot == 0 or refreshes:
            return self._coder.start(users, device)
        return self._states

    def _finish_slot(self, users: int, states: list[State]) -> None:
        """Keeps the slot's states. This comes last, so that a refused slot can be given again."""
        self._states = states
        self._users = users
        self._slot += 1

    def _require_users(self, users: int) -> None:
        require(self._users in (0, users), f"the stream has {self._users} users, not {users}")

    def _write(self, csi: Csi, part2: Part2) -> Tensor:
        """The reports [B, bits]."""
        part1 = self._part1.write(Part1Fields(csi.rank, csi.cqi, csi.cqi_offsets, part2.size))
        if self._pucch is not None:
            return self._pucch.join(part1, part2.bits)
        return torch.cat([part1, part2.bits], 1)

    @torch.no_grad()
    def _read(self, reports: Tensor, states: list[State]) -> tuple[_Received, list[State]]:
        """Decodes reports [B, bits]."""
        reports = reports.to(torch.uint8)
        if self._pucch is not None:
            part1, part2 = self._pucch.split(reports)
        else:
            part1, part2 = reports.tensor_split([self.part1_bits], 1)
        fields = self._part1.read(part1)
        layers, length, states = self._coder.decode(part2, fields.rank, fields.size, states)
        csi = Csi(layers, fields.rank, fields.cqi, fields.cqi_offsets)
        return _Received(csi, self._part2_length(length)), states

    def _part2_length(self, pmi_length: Tensor) -> Tensor:
        """The length [B] of part 2: that of the PMI, or zero on PUCCH, which has only one part."""
        return pmi_length if self._pucch is None else torch.zeros_like(pmi_length)


@checks_arguments
class Encoder(_End):
    """The UE's end, for a batch of B UEs. A slot's bits depend on no later slot.

    Args:
        codec: a name, or your own `Codec` as a class or an object. "type1", "etype2", "doppler" and
            "port-selection" are the standard's codebooks, each in the best parameter combination
            that fits; "etype2-3" fixes one. "predictive" codes the change since the last report.
        array: the gNB's panel of M ports, such as "2x8x2".
        subbands: S, into which the band is divided equally, or a `BandwidthPart`.
        bits: the most that the PMI may take; by default what the codec fixes, or 111 per layer.
        ahead: describe the channel so many slots on, as predicted from the past ones.
        snr_db: the transmit power over the noise for |H| = 1, from which RI and CQI are chosen.
        refresh: a codec with memory starts afresh every so many slots. This is for links that do
            not say which reports they lost.
        rank: 1 to 4, a list of those allowed, or "auto". With it a report is the standard's part 1,
            then part 2 padded with zeros. Without it, a report has one direction and no CQI.
        subband_cqi: whether each subband has a CQI too.
        intervals: the slots that the Doppler codebook describes, from `ahead` on: 1, 2, 4 or 8.
        window: for port selection with two delays, the taps within which both lie: 2 or 4.
        wideband_pmi: whether Type I has one precoder for all the subbands.
        pucch: send Type I with a wideband PMI and CQI in one part, as on PUCCH.
        cqi_table: 1 (64QAM) or 2 (256QAM).
        weights: a file of weights for a trained codec, in place of the shipped ones.

    Attributes:
        bits: the length of each report with its padding. The first `part1_bits` are part 1.
        ranks: those that are allowed.
        has_cqi: whether the reports have an RI and a CQI.
        notes: where the configuration departs from the standard.
        weights_id: names a trained codec's weights. Both ends must have the same.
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
        wideband_pmi: bool = False,
        pucch: bool = False,
        cqi_table: int = 2,
        weights: str | Path | None = None,
    ) -> None:
        super().__init__(
            codec,
            array,
            subbands,
            bits,
            refresh=refresh,
            rank=rank,
            subband_cqi=subband_cqi,
            intervals=intervals,
            window=window,
            wideband_pmi=wideband_pmi,
            pucch=pucch,
            cqi_table=cqi_table,
            weights=weights,
        )
        self._ahead = whole_number("ahead", ahead, 0, _MOST_AHEAD)
        self._snr_db = float(checked_snr(snr_db, 1, torch.device("cpu")))
        require_range("snr_db", self._snr_db, -100, 200)
        self.predictor = ChannelPredictor(self.array, self._ahead + self.intervals - 1)
        self._last_measurement: _Measurement | None = None
        self._last_report: Tensor | None = None
        self._last_length: Tensor | None = None
        self._states_before: list[State] = []

    @property
    def reconstruction(self) -> Tensor | None:
        """[B, S subbands, M ports]: the first layer as a decoder gets it from the last report."""
        if self._last_report is None:
            return None
        received, _ = self._read(self._last_report, copy.deepcopy(self._states_before))
        return received.csi.layers[:, 0, 0]

    @property
    def payload_bits(self) -> Tensor:
        """[B], the bits of the last report: part 1, and part 2 without its padding."""
        require(self._last_length is not None, "the encoder has sent no report yet")
        assert self._last_length is not None
        return self.part1_bits + self._last_length

    def step(self, response: Tensor, *, snr_db: float | Tensor | None = None) -> Tensor:
        """The channel [B UEs, M ports, N subcarriers] to zeros and ones [B, bits] in uint8.

        A UE with R antennas, [B, R, M, N], sends one report for them all. A channel of zeros is a
        slot that was not measured; the gNB then keeps what it has. `snr_db` is as in `encode`.
        """
        response = self._checked_response(response)
        self._require_users(len(response))
        # Bad input must be refused before the predictor remembers the slot.
        ranks_for_antennas(self.ranks, response.shape[1])
        if snr_db is not None:
            snr_db = checked_snr(snr_db, len(response), response.device)
        self.predictor.observe(response.flatten(0, 1))
        aheads = range(self._ahead, self._ahead + self.intervals)
        predicted = [self.predictor.predict(ahead).reshape(response.shape) for ahead in aheads]
        layers = [measured_layers(channel, self._band, self.ranks) for channel in predicted]
        return self.encode(torch.stack(layers, 1), predicted[0], snr_db=snr_db)

    @without_gradient("A report of bits", "Train through the codec's forward()")
    def encode(
        self,
        direction: Tensor,
        response: Tensor | None = None,
        *,
        snr_db: float | Tensor | None = None,
    ) -> Tensor:
        """`step` for directions of unit norm that you found yourself.

        Args:
            direction: [B, S subbands, M ports], [B, layers, S, M] or [B, intervals, layers, S, M].
            response: the channel [B, R, M, N], from which RI and CQI are chosen. Without it the
                rank is the highest that the layers allow, and the CQI is 0.
            snr_db: for this report, in place of the encoder's own: a number, or one per UE, [B].
        """
        layers = self._checked_layers(direction)
        users = len(layers)
        if response is not None:
            response = self._checked_response(response).to(layers.device)
            require(len(response) == users, "the users of direction and response differ")
        snr = checked_snr(self._snr_db if snr_db is None else snr_db, users, layers.device)
        ranks = possible_ranks(self.ranks, layers)
        before = self._states_for_slot(users, layers.device)
        measurement = self._with_gaps_filled(_Measurement(layers, response))

        if self.has_cqi and measurement.response is not None:
            candidates = self._coder.encode(measurement.layers, ranks, before, reconstruct=True)
            decoded = [x.layers for x in candidates if x.layers is not None]
            subband_cqi = self._part1.cqi_subbands > 0
            csi = choose_rank(
                decoded, measurement.response, self._band, snr, subband_cqi, self.cqi_table
            )
            part2, states = _at_chosen_rank(candidates, ranks, csi.rank)
        else:
            (only,) = self._coder.encode(measurement.layers, ranks[-1:], before, reconstruct=False)
            csi = without_cqi(layers[:, :, : ranks[-1]], self._part1.cqi_subbands)
            part2 = only.part2
            states = only.states

        self._last_measurement = measurement
        self._last_report = self._write(csi, part2)
        self._last_length = self._part2_length(part2.length)
        self._states_before = before
        self._finish_slot(users, states)
        return self._last_report.clone()

    def lost(self, lost: Tensor) -> None:
        """Say, before the next slot, whose last report did not arrive: [B], boolean."""
        if self._last_report is None:
            return
        users = np.flatnonzero(_loss_mask(lost, self._users))
        if len(users):
            self._states = with_users(self._states, users, of_users(self._states_before, users))

    def _with_gaps_filled(self, now: _Measurement) -> _Measurement:
        """A copy in which UEs that measured nothing have their last measurement.

        The zeros stay if the codec can itself say "not measured", or if there is no last
        measurement of the same shape.
        """
        last = self._last_measurement
        layers = now.layers.clone()
        response = None if now.response is None else now.response.clone()
        if last is None or last.layers.shape != layers.shape or self._coder.codec.skips_empty_slots:
            return _Measurement(layers, response)
        empty = ~layers.flatten(1).any(1)
        layers = last.layers.to(layers).where(empty.view(-1, 1, 1, 1, 1), layers)
        earlier = last.response
        if response is not None and earlier is not None and earlier.shape == response.shape:
            response = earlier.to(response).where(empty.view(-1, 1, 1, 1), response)
        return _Measurement(layers, response)

    def _checked_layers(self, direction: Tensor) -> Tensor:
        """Any of the shapes that `encode` takes, as [B, intervals, layers, S, M]."""
        ports = self.array.num_ports
        require(
            isinstance(direction, Tensor)
            and direction.is_complex()
            and direction.ndim in (3, 4, 5)
            and direction.shape[-2:] == (self.subbands, ports)
            and direction.numel(),
            f"direction must be a complex tensor [B, {self.subbands}, {ports}], "
            f"not {_described(direction)}",
        )
        require(direction.isfinite().all(), "direction holds NaN or infinity")
        while direction.ndim < 5:
            direction = direction.unsqueeze(1)
        require(
            direction.shape[1] == self.intervals,
            f"direction must be [B, {self.intervals} intervals, layers, S, M]",
        )
        return direction

    def _checked_response(self, response: Tensor) -> Tensor:
        """A channel with or without an axis for the UE's antennas, as [B, R, M, N]."""
        ports = self.array.num_ports
        require(
            isinstance(response, Tensor)
            and response.ndim in (3, 4)
            and response.is_complex()
            and response.shape[-2] == ports
            and response.numel(),
            f"the array {self.array} needs a complex tensor [B, {ports}, N] or [B, R, {ports}, N], "
            f"not {_described(response)}",
        )
        require(peak(response, response.ndim).isfinite(), "the channel holds NaN or infinity")
        return response[:, None] if response.ndim == 3 else response


@checks_arguments
class Decoder(_End):
    """The gNB's end. It sees only the bits.

    It takes the arguments of its `Encoder`, except `ahead` and `snr_db`. After a step, its
    properties hold what each UE last reported, or zeros if none of its reports has arrived.
    """

    _known: _Received | None = None

    def step(self, bits: Tensor, lost: Tensor | None = None) -> Tensor:
        """Bits [B UEs, bits] to the first layer's directions [B, S subbands, M ports].

        The directions have unit norm. UEs whose report was `lost` [B] keep their last one.
        """
        require(
            isinstance(bits, Tensor) and are_bits(bits, (*bits.shape[:1], self.bits)) and len(bits),
            f"reports must be a tensor of zeros and ones, [B, {self.bits}], not {_described(bits)}",
        )
        users = len(bits)
        states = self._states_for_slot(users, bits.device)
        known = self._known or self._before_any_report(users, bits.device)
        arrived = np.arange(users) if lost is None else np.flatnonzero(~_loss_mask(lost, users))

        if len(arrived):
            received, after = self._read(bits[arrived], of_users(states, arrived))
            states = with_users(states, arrived, after)
            # Layers of zeros say that the slot was not measured, so the last CSI stands.
            measured = np.flatnonzero(received.csi.layers.flatten(1).any(1).numpy(force=True))
            known = _Received(
                csi=with_users(known.csi, arrived[measured], of_users(received.csi, measured)),
                part2_length=with_users(known.part2_length, arrived, received.part2_length),
            )
        self._known = known
        self._finish_slot(users, states)
        return known.csi.layers[:, 0, 0].clone()

    @property
    def layers(self) -> Tensor:
        """Every direction, [B, intervals, layers, S, M], with zeros beyond a UE's rank."""
        return self._last.csi.layers.clone()

    @property
    def precoder(self) -> Tensor:
        """[B, S, M, layers] for y = H·w, with columns of norm 1/√rank and zeros beyond the rank.

        With several intervals it is [B, intervals, S, M, layers].
        """
        return precoder_of(self._last.csi.layers).squeeze(1)

    @property
    def rank(self) -> Tensor:
        """[B], the number of layers that each UE asks for."""
        return self._last.csi.rank.clone()

    @property
    def cqi(self) -> Tensor:
        """[B], the wideband CQI in the table `cqi_table`."""
        return self._last.csi.cqi.clone()

    @property
    def cqi_offsets(self) -> Tensor:
        """[B, subbands with a CQI], as `Report` describes them."""
        return self._last.csi.cqi_offsets.clone()

    @property
    def part2_length(self) -> Tensor:
        """[B], the bits of part 2 without its padding."""
        return self._last.part2_length.clone()

    @property
    def payload_bits(self) -> Tensor:
        """[B], the bits of part 1 and of part 2 without its padding."""
        return self.part1_bits + self._last.part2_length

    @property
    def _last(self) -> _Received:
        require(self._known, "the decoder has had no report yet")
        assert self._known is not None
        return self._known

    def _before_any_report(self, users: int, device: torch.device) -> _Received:
        """What the gNB knows before any report."""
        shape = (users, self.intervals, max(self.ranks), self.subbands, self.array.num_ports)
        layers = torch.zeros(shape, dtype=torch.complex64, device=device)
        zeros = torch.zeros(users, dtype=torch.long, device=device)
        offsets = zeros.new_zeros(users, self._part1.cqi_subbands)
        return _Received(Csi(layers, rank=zeros, cqi=zeros, cqi_offsets=offsets), zeros)


def _at_chosen_rank(
    candidates: list[Candidate], ranks: list[int], chosen: Tensor
) -> tuple[Part2, list[State]]:
    """Each UE's part 2 and next states, from the candidate at its `chosen` rank [B]."""
    part2 = candidates[-1].part2
    states = candidates[-1].states
    for rank, candidate in zip(ranks[:-1], candidates[:-1], strict=True):
        users = np.flatnonzero((chosen == rank).numpy(force=True))
        if len(users):
            part2 = with_users(part2, users, of_users(candidate.part2, users))
            states = with_users(states, users, of_users(candidate.states, users))
    return part2, states


def _loss_mask(lost: Tensor, users: int) -> np.ndarray:
    mask = torch.as_tensor(lost).numpy(force=True).astype(bool)
    require(mask.shape == (users,), f"lost must be [{users}], not {list(mask.shape)}")
    return mask


def _described(value: object) -> str:
    """Its type and any shape, for a message."""
    return f"{type(value).__name__} {list(getattr(value, 'shape', ()))}"
