"""Runs a codec on the layers of a report, together or one by one, and checks what it returns.

The codec's bits are part 2 of the report. Part 1 has a *size field*, which tells the gNB which of
the codec's `payload_lengths` follows. Shapes use B UEs, V layers, S subbands and M ports.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchcsi.checks import require
from torchcsi.feedback.codebooks.fields import INVALID
from torchcsi.feedback.codec import Codec, Payload, are_bits, checked_directions
from torchcsi.feedback.state import State, checked_state, of_users, on_device, with_users
from torchcsi.feedback.uci import first_bits, shift_bits


class Part2(NamedTuple):
    """Part 2 of the reports of B UEs.

    Attributes:
        bits: [B, most bits], padded with zeros.
        size: [B], part 1's size field.
        length: [B], the bits without the padding.
    """

    bits: Tensor
    size: Tensor
    length: Tensor


class Candidate(NamedTuple):
    """What B UEs would send at one rank.

    Attributes:
        states: the codec's states after that report.
        layers: [B, intervals, rank, S, M], what the gNB would decode. None unless asked for.
    """

    part2: Part2
    states: list[State]
    layers: Tensor | None


class Part2Coder:
    """Turns layers [B UEs, intervals, V, S subbands, M ports] into part 2 of a report, and back.

    A codec with `joint_layers` is called once, and has one state. Any other is called once per
    layer, with a state for each layer, and the payloads follow each other in part 2. If a layer has
    n possible lengths, the size field is then size_0 + n·size_1 + n²·size_2 + n³·size_3.

    Attributes:
        most_bits: of part 2, at any allowed rank.
        num_sizes: how many values part 1's size field has.
    """

    def __init__(self, codec: Codec, ranks: tuple[int, ...]) -> None:
        self.codec = codec
        self.ranks = ranks
        self._name = type(codec).__name__
        self._num_calls = 1 if codec.joint_layers else max(ranks)
        ranks_per_call = ranks if codec.joint_layers else (1,)
        self._lengths = {rank: self._checked_lengths(rank) for rank in ranks_per_call}
        self._sizes_per_call = max(len(lengths) for lengths in self._lengths.values())
        self._bits_per_call = max(max(lengths) for lengths in self._lengths.values())
        self.most_bits = self._bits_per_call * self._num_calls
        self.num_sizes = self._sizes_per_call**self._num_calls

    def start(self, users: int, device: torch.device) -> list[State]:
        """The states before the first report. The codec and its states move to `device`."""
        if isinstance(self.codec, nn.Module):
            self.codec.to(device).eval()
        states = []
        for _ in range(self._num_calls):
            state = self.codec.start(users)
            checked_state(state, state, users, f"{self._name}.start")
            states.append(on_device(state, device))
        return states

    def encode(
        self, layers: Tensor, ranks: Sequence[int], states: list[State], reconstruct: bool
    ) -> list[Candidate]:
        """A candidate for each of the ascending `ranks`, with its layers if `reconstruct`."""
        if not self.codec.joint_layers:
            return self._encode_apart(layers, ranks, states, reconstruct)
        candidates = []
        for rank in ranks:
            part2, state = self._call_encode(layers[:, :, :rank], states[0])
            decoded = None
            if reconstruct:
                decoded = self._reconstruct(part2, rank, states[0], state)
            candidates.append(Candidate(part2, [state], decoded))
        return candidates

    def decode(
        self, bits: Tensor, rank: Tensor, size: Tensor, states: list[State]
    ) -> tuple[Tensor, Tensor, list[State]]:
        """Decodes part 2 [B, most bits], given part 1's `rank` [B] and `size` [B].

        Returns the layers up to the highest allowed rank, with zeros beyond each UE's own, the
        lengths [B] of part 2, and the next states.
        """
        codec = self.codec
        shape = (codec.num_intervals, max(self.ranks), codec.subbands, codec.array.num_ports)
        layers = torch.zeros(len(bits), *shape, dtype=torch.complex64, device=bits.device)
        length = torch.zeros_like(size)
        states = list(states)
        rank_of_user = rank.numpy(force=True)

        if codec.joint_layers:
            for own_rank in np.unique(rank_of_user).tolist():
                users = np.flatnonzero(rank_of_user == own_rank)
                length[users] = self._length(size[users], own_rank, INVALID)
                before = of_users(states[0], users)
                decoded, after = self._call_decode(bits[users], size[users], own_rank, before)
                layers[users, :, :own_rank] = decoded
                states[0] = with_users(states[0], users, after)
            return layers, length, states

        for layer in range(rank_of_user.max()):
            users = np.flatnonzero(rank_of_user > layer)
            own_size = size[users] // self._sizes_per_call**layer % self._sizes_per_call
            own_length = self._length(own_size, 1, INVALID)
            # So far `length` counts the earlier layers' bits, which are shifted out.
            remaining = shift_bits(bits[users], -length[users], self._bits_per_call)
            own_bits = first_bits(remaining, own_length)
            before = of_users(states[layer], users)
            decoded, after = self._call_decode(own_bits, own_size, 1, before)
            layers[users, :, layer] = decoded[:, :, 0]
            length[users] += own_length
            states[layer] = with_users(states[layer], users, after)
        return layers, length, states

    def _encode_apart(
        self, layers: Tensor, ranks: Sequence[int], states: list[State], reconstruct: bool
    ) -> list[Candidate]:
        """Each layer is coded once: a rank's candidate is the one below it, and one more layer."""
        zeros = torch.zeros(len(layers), dtype=torch.long, device=layers.device)
        no_bits = zeros.new_zeros(len(layers), self.most_bits, dtype=torch.uint8)
        part2 = Part2(bits=no_bits, size=zeros, length=zeros)
        next_states = list(states)
        decoded_layers = []
        candidates = []
        for layer in range(max(ranks)):
            own, next_states[layer] = self._call_encode(layers[:, :, layer, None], states[layer])
            part2 = Part2(
                bits=part2.bits + shift_bits(own.bits, part2.length, self.most_bits),
                size=part2.size + own.size * self._sizes_per_call**layer,
                length=part2.length + own.length,
            )
            if reconstruct:
                decoded = self._reconstruct(own, 1, states[layer], next_states[layer])
                decoded_layers.append(decoded)
            if layer + 1 in ranks:
                so_far = torch.cat(decoded_layers, 2) if reconstruct else None
                candidates.append(Candidate(part2, list(next_states), so_far))
        return candidates

    def _reconstruct(self, part2: Part2, rank: int, before: State, after: State) -> Tensor:
        """The layers that the gNB will decode from `part2`, which led from `before` to `after`."""
        direction = self.codec.decoded(after, rank)
        if direction is None:
            return self._call_decode(part2.bits, part2.size, rank, before)[0]
        users = len(part2.bits)
        source = f"{self._name}.decoded"
        direction = checked_directions(direction, self._codec_shape(users, rank), source)
        return direction.reshape(users, self.codec.num_intervals, rank, *direction.shape[-2:])

    def _call_encode(self, layers: Tensor, state: State) -> tuple[Part2, State]:
        """One call of the codec's `encode`."""
        users, _, rank, _, _ = layers.shape
        source = f"{self._name}.encode"
        direction = layers.reshape(self._codec_shape(users, rank)).clone()
        sent, after = _pair(self.codec.encode(direction, state), source, "the bits")
        payload = sent if isinstance(sent, Payload) else Payload(sent)

        size = torch.zeros(users, dtype=torch.long, device=layers.device)
        if payload.size is not None or self._sizes_per_call > 1:
            require(
                isinstance(payload.size, Tensor)
                and payload.size.shape == (users,)
                and not payload.size.is_floating_point(),
                f"{source} must return a Payload whose size is a tensor of {users} whole numbers",
            )
            assert payload.size is not None
            size = payload.size.to(size)
        length = self._length(size, rank, f"{source} returned a Payload of no valid size")

        # A payload may come at the length of its own rank, or padded to that of any rank.
        longest = max(self._lengths[rank])
        require(
            are_bits(payload.bits, (users, longest))
            or are_bits(payload.bits, (users, self._bits_per_call)),
            f"{source} must return zeros and ones, {[users, longest]}",
        )
        bits = first_bits(payload.bits.to(layers.device, torch.uint8), length)
        bits = torch.nn.functional.pad(bits, (0, self._bits_per_call - bits.shape[1]))
        return Part2(bits, size, length), checked_state(after, state, users, source)

    def _call_decode(
        self, bits: Tensor, size: Tensor, rank: int, state: State
    ) -> tuple[Tensor, State]:
        """One call of the codec's `decode`. The layers are [B, intervals, rank, S, M]."""
        users = len(bits)
        source = f"{self._name}.decode"
        received: Tensor | Payload = bits.clone()
        if self.codec.joint_layers or self._sizes_per_call > 1:
            received = Payload(bits.clone(), size.clone(), rank)
        direction, after = _pair(self.codec.decode(received, state), source, "the directions")
        direction = checked_directions(direction, self._codec_shape(users, rank), source)
        layers = direction.reshape(users, self.codec.num_intervals, rank, *direction.shape[-2:])
        return layers.to(bits.device), checked_state(after, state, users, source)

    def _codec_shape(self, users: int, rank: int) -> tuple[int, ...]:
        """The shape of the directions as the codec sees them."""
        codec = self.codec
        intervals = [codec.num_intervals] if codec.num_intervals > 1 else []
        layers = [rank] if codec.joint_layers else []
        return (users, *intervals, *layers, codec.subbands, codec.array.num_ports)

    def _length(self, size: Tensor, rank: int, complaint: str) -> Tensor:
        """The bits [B] of one call's payloads, from their `size` [B]."""
        lengths = self._lengths[rank]
        require(
            ((size >= 0) & (size < len(lengths))).all(),
            f"{complaint}: at rank {rank} the sizes are 0 to {len(lengths) - 1}",
        )
        return size.new_tensor(lengths)[size]

    def _checked_lengths(self, rank: int) -> list[int]:
        lengths = np.asarray(self.codec.payload_lengths(rank))
        require(
            lengths.ndim == 1
            and len(lengths)
            and lengths.dtype.kind in "iu"
            and lengths.min() >= 0,
            f"{self._name}'s bits and payload_lengths must be whole numbers, none below zero",
        )
        return lengths.tolist()


def _pair(returned: Any, source: str, first: str) -> tuple[Any, State]:
    """What `source` returned, which must be a result and a state. `first` names the result."""
    require(
        isinstance(returned, tuple | list) and len(returned) == 2,
        f"{source} must return two things: {first} and the state",
    )
    return returned
