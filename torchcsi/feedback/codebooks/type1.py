"""Type I, single panel, mode 1: one beam, and a QPSK phase between the polarisations a subband."""

import numpy as np
import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require
from torchcsi.feedback.codebooks.beams import rotated_beams
from torchcsi.feedback.codebooks.fields import Reader, pack, width
from torchcsi.feedback.codec import Codec, State

_PHASES = 1j ** np.arange(4)


class TypeI(Codec):
    """Its encoder tries every codeword."""

    def __init__(self, array: AntennaArray, subbands: int, bits: int) -> None:
        self.beams = np.concatenate(rotated_beams(array))
        super().__init__(array, subbands, width(len(self.beams)) + 2 * subbands)
        require(self.bits <= bits, f"Type I needs {self.bits} bits, more than {bits}")

    def encode(self, direction: Tensor, state: State) -> tuple[Tensor, State]:
        halves = np.split(direction.numpy(force=True), 2, -1)
        first, second = (half @ self.beams.conj().T for half in halves)
        gains = abs(first[..., None] + second[..., None] * _PHASES.conj()) ** 2
        best = gains.max(3).sum(1).argmax(1)
        phases = gains[np.arange(len(best)), :, best].argmax(2)
        reports = [
            pack([(beam, width(len(self.beams))), *((x, 2) for x in row)], self.bits)
            for beam, row in zip(best.tolist(), phases.tolist(), strict=True)
        ]
        return torch.from_numpy(np.stack(reports)), state

    def decode(self, bits: Tensor, state: State) -> tuple[Tensor, State]:
        found = []
        for reader in map(Reader, bits.numpy(force=True)):
            beam = self.beams[reader.take(len(self.beams))]
            phases = _PHASES[[reader.take(4) for _ in range(self.subbands)]]
            found.append(np.hstack([np.outer(abs(phases), beam), np.outer(phases, beam)]))
        return torch.from_numpy(np.stack(found)), state
