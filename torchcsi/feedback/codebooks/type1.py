"""Type I, single panel, mode 1: one beam, and a QPSK phase between the polarisations a subband."""

import numpy as np

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require
from torchcsi.feedback.codebooks.beams import rotated_beams
from torchcsi.feedback.codebooks.fields import Reader, pack, width

_PHASES = 1j ** np.arange(4)


class TypeI:
    """Its encoder tries every codeword. Directions are [B, S subbands, M ports]."""

    def __init__(self, array: AntennaArray, subbands: int, budget: int) -> None:
        self.beams, self.subbands = np.concatenate(rotated_beams(array)), subbands
        self.length = width(len(self.beams)) + 2 * subbands
        require(self.length <= budget, f"Type I needs {self.length} bits, more than {budget}")

    def encode(self, directions: np.ndarray) -> np.ndarray:
        """Bits [B, length]."""
        first, second = (half @ self.beams.conj().T for half in np.split(directions, 2, -1))
        gains = abs(first[..., None] + second[..., None] * _PHASES.conj()) ** 2
        best = gains.max(3).sum(1).argmax(1)
        phases = gains[np.arange(len(best)), :, best].argmax(2)
        rows = zip(best.tolist(), phases.tolist(), strict=True)
        bits = width(len(self.beams))
        return np.stack([pack([(b, bits), *((x, 2) for x in p)], self.length) for b, p in rows])

    def decode(self, bits: np.ndarray) -> np.ndarray:
        """Directions of unit norm."""
        found = []
        for reader in map(Reader, bits):
            beam = self.beams[reader.take(len(self.beams))]
            phases = _PHASES[[reader.take(4) for _ in range(self.subbands)]]
            found.append(np.hstack([np.outer(abs(phases), beam), np.outer(phases, beam)]))
        return np.stack(found) / 2**0.5
