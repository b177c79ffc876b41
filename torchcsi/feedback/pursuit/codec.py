"""The pursuit codec behind the interface of all codecs."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torchcsi.channels.array import AntennaArray
from torchcsi.checks import require
from torchcsi.feedback.codec import Codec, Payload
from torchcsi.feedback.pursuit import memory as slots
from torchcsi.feedback.pursuit.basis import turned
from torchcsi.feedback.pursuit.geometry import Geometry
from torchcsi.feedback.pursuit.memory import PursuitState, starting_state
from torchcsi.feedback.pursuit.payload import LEAST_BITS
from torchcsi.feedback.pursuit.pickers import Effort, Reading, Searching
from torchcsi.feedback.pursuit.pursuit import Pursuit
from torchcsi.feedback.pursuit.weights import FORMAT, SHIPPED, load_weights
from torchcsi.feedback.state import State, of_users, with_users

MOST_LAYERS = 4
MOST_PORTS = 256  # up to here no payload can take a sum out of the exact range

# In bits per layer. The efforts were chosen to take up to three times the predictive codec's time.
_SMALL_PAYLOAD = 80
_MEDIUM_PAYLOAD = 140

_Step = Callable[[Tensor, PursuitState, int], tuple[Tensor, PursuitState]]


class PursuitCodec(Codec, nn.Module):
    """A trained matching pursuit with memory. It codes each layer given the ones below.

    Args:
        array: the gNB's panel, with M ports.
        subbands: S.
        bits: of the payload, per layer.
        weights: a file that training wrote; by default the shipped one.

    Attributes:
        first_effort, later_effort: how widely the UE searches in a layer's first and later reports.
    """

    joint_layers = True
    bits_are_per_layer = True

    def __init__(
        self, array: AntennaArray, subbands: int, bits: int, weights: str | Path | None = None
    ) -> None:
        super().__init__(array, subbands, bits)
        require(
            bits >= LEAST_BITS,
            f"the pursuit codec needs at least {LEAST_BITS} bits per layer, not {bits}",
        )
        require(
            array.num_ports <= MOST_PORTS,
            f"the pursuit codec serves up to {MOST_PORTS} ports, not {array.num_ports}",
        )
        loaded = load_weights(SHIPPED if weights is None else Path(weights))
        self.network = loaded.network
        self.weights_id = loaded.identifier
        self.geometry = Geometry(array, subbands)
        self.first_effort = _first_effort(bits)
        self.later_effort = _later_effort(bits)
        self._pursuit = Pursuit(self.network, self.geometry, bits)
        self.notes = _notes(loaded.metadata.get("bits_per_layer"), bits)

    def payload_lengths(self, rank: int) -> Sequence[int]:
        return (rank * self.bits,)

    def start(self, users: int) -> PursuitState:
        return starting_state(self.geometry, users, MOST_LAYERS)

    def encode(self, direction: Tensor, state: State) -> tuple[Payload, State]:
        """Directions [B, V layers, S, M] to a payload of V · `bits`."""
        bits, state = self._by_history(self._encode, direction, state)
        return Payload(bits, rank=direction.shape[1]), state

    def decode(self, bits: Payload, state: State) -> tuple[Tensor, State]:
        """A payload to directions [B, V layers, S, M]."""
        layers = bits.bits[:, : bits.rank * self.bits].unflatten(1, (bits.rank, self.bits))
        return self._by_history(self._decode, layers, state)

    def decoded(self, state: State, rank: int) -> Tensor:
        """The directions [B, `rank`, S, M] of the report that led to `state`."""
        layers = [memory.signals[:, slots.REPORT] for memory in state.layers[:rank]]
        ports = torch.stack([turned(state.basis.turn, layer) for layer in layers], 1)
        directions = ports.flatten(2, 3).mT
        # A subband of zeros would mean that it was not measured, so it gets the first port.
        is_empty = (directions == 0).all(-1, keepdim=True)
        first_port = torch.arange(self.array.num_ports, device=ports.device) == 0
        return directions + (is_empty & first_port)

    def forward(self, direction: Tensor, state: State = None) -> tuple[Tensor, State]:
        """The decoded directions, with a straight-through gradient to `direction` [B, V, S, M].

        They have unit norm, and in each subband the phase that agrees with `direction`.
        """
        _, state = self.encode(direction, self.start(len(direction)) if state is None else state)
        decoded = self.decoded(state, direction.shape[1]).to(direction.dtype)
        overlap = (decoded.conj() * direction.detach()).sum(-1, keepdim=True)
        decoded = nn.functional.normalize(decoded, dim=-1) * overlap.sgn().where(overlap != 0, 1)
        return decoded + (direction - direction.detach()), state

    def _encode(
        self, direction: Tensor, state: PursuitState, known_layers: int
    ) -> tuple[Tensor, PursuitState]:
        pickers = []
        for layer, target in enumerate(direction.unbind(1)):
            effort = self.later_effort if layer < known_layers else self.first_effort
            pickers.append(Searching(self.geometry, effort, target))
        coded, state = self._pursuit.run(state, known_layers, pickers)
        payloads = [
            self._pursuit.format_of(layer, known_layers).pack(result.report)
            for layer, result in enumerate(coded)
        ]
        return torch.cat(payloads, 1), state

    def _decode(
        self, payloads: Tensor, state: PursuitState, known_layers: int
    ) -> tuple[Tensor, PursuitState]:
        pickers = [
            Reading(self._pursuit.format_of(layer, known_layers).unpack(payload))
            for layer, payload in enumerate(payloads.unbind(1))
        ]
        _, state = self._pursuit.run(state, known_layers, pickers)
        return self.decoded(state, len(pickers)), state

    def _by_history(
        self, step: _Step, inputs: Tensor, state: PursuitState
    ) -> tuple[Tensor, PursuitState]:
        """Run `step` on `inputs` [B, V layers, ...], for each group of UEs with the same format.

        A layer's first report has another format than its later ones, so UEs are grouped by how
        many layers they have reported before.
        """
        require(
            self.network.first.words.dtype == torch.float64,
            "the pursuit codec is exact only in double precision; do not convert it to another",
        )
        counts = torch.stack([memory.num_reports for memory in state.layers[: inputs.shape[1]]])
        known = (counts > 0).sum(0).numpy(force=True)
        outputs = None
        for known_layers in np.unique(known).tolist():
            users = np.flatnonzero(known == known_layers)
            with torch.inference_mode():
                output, after = step(of_users(inputs, users), of_users(state, users), known_layers)
            if outputs is None:
                outputs = output.new_empty(len(inputs), *output.shape[1:])
            outputs = with_users(outputs, users, output.clone())
            state = with_users(state, users, after)
        assert outputs is not None
        return outputs, state


def _first_effort(bits: int) -> Effort:
    """A wider search gains most at small payloads, where it also takes the least time."""
    if bits <= _SMALL_PAYLOAD:
        return Effort(survivors=3, paths=2)
    if bits <= _MEDIUM_PAYLOAD:
        return Effort(survivors=2, paths=2)
    return Effort(survivors=1, paths=3)


def _later_effort(bits: int) -> Effort:
    return Effort(survivors=1, paths=12 if bits <= _MEDIUM_PAYLOAD else 6)


def _notes(trained: object, bits: int) -> list[str]:
    """A note if `bits` is outside the `trained` range, as the weights' metadata gives it."""
    match trained:
        case [int(least), int(most)] if not least <= bits <= most:
            return [
                f"These weights of the pursuit codec were trained for {least} to {most} bits per "
                f"layer, not {bits}; `{FORMAT.command}` trains for other payloads"
            ]
    return []
