"""5G's way: the UE estimates its channel from CSI-RS, and a codec turns the result into bits."""

from functools import cached_property
from typing import Any

from torch import Tensor

from torchcsi.feedback.csi import Csi
from torchcsi.feedback.streams import Decoder, Encoder
from torchcsi.link.scheme import Scheme
from torchcsi.link.signals import Measurement


class CodecScheme(Scheme):
    """An `Encoder` at the UEs and a `Decoder` at the gNB, both for `setup.codec`."""

    reports_cqi = True

    @property
    def has_memory(self) -> bool:
        return self._decoder.has_memory

    @property
    def most_bits(self) -> int:
        return self._encoder.bits

    @property
    def notes(self) -> list[str]:
        return self._decoder.notes

    def report(self, received: Measurement) -> Tensor:
        return self._encoder.encode(received.layers, received.response, snr_db=received.snr_db)

    def payload_bits(self, report: Tensor) -> Tensor:
        return self._encoder.payload_bits

    def lost(self, lost: Tensor) -> None:
        self._encoder.lost(lost)

    def update(self, report: Tensor, lost: Tensor) -> Csi:
        decoder = self._decoder
        decoder.step(report, lost)
        return Csi(decoder.layers, decoder.rank, decoder.cqi, decoder.cqi_offsets)

    @cached_property
    def _encoder(self) -> Encoder:
        return Encoder(**self._arguments)

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(**self._arguments)

    @property
    def _arguments(self) -> dict[str, Any]:
        setup = self.setup
        return {
            "codec": setup.codec,
            "weights": setup.weights,
            "array": setup.array,
            "subbands": setup.subbands,
            "bits": setup.bits,
            "rank": setup.rank,
            "subband_cqi": setup.subband_cqi,
            "window": setup.window,
            "intervals": setup.intervals,
        }
