"""Codecs and the echo as a study. A point is a speed, and a block one group of users."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.cell import Cell
from torchcsi.checks import MAX_TRIALS, require, require_memory, require_range
from torchcsi.estimators.csi_rs import SPACING, interpolated
from torchcsi.estimators.offgrid.angle_delay import AngleDelay
from torchcsi.estimators.prediction import ChannelPredictor
from torchcsi.feedback.directions import subband_directions
from torchcsi.feedback.echo.link import Link
from torchcsi.feedback.echo.overhead import pilot_count
from torchcsi.feedback.echo.quantiser import gaussian_step
from torchcsi.feedback.echo.schemes import joint
from torchcsi.feedback.streams import Encoder
from torchcsi.metrics.rate import sum_rate
from torchcsi.metrics.sgcs import sgcs
from torchcsi.sensing.noise import add_noise, noise_variance
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pilots import random_pilots
from torchcsi.sweeps.methods import imported
from torchcsi.sweeps.options import FeedbackOptions
from torchcsi.sweeps.study import Finished, Samples, Work
from torchcsi.tensors import energy, seeded, uniform

USERS = 4  # served together in the rate
ECHO, PERFECT = "echo", "unquantised"
_STREAM = 3  # keeps these draws apart from other sweeps' and from training's
_ECHO_SLOTS = 12  # that the echo runs for, of which it is scored on the last third; it is slow


class Entry(NamedTuple):
    """A codec at a budget (the echo: at so many pilots), used `age` slots later."""

    codec: str
    bits: int
    age: int = 0
    predicts: bool = False

    @property
    def name(self) -> str:
        return f"{self.codec}/{self.bits}/{self.age}/{self.predicts:d}"


@dataclass(frozen=True)
class FeedbackStudy:
    """`cells` has one for each speed."""

    cells: list[Cell]
    options: FeedbackOptions
    symbols: float
    """OFDM symbols in a slot, against which pilots are counted."""

    def __post_init__(self) -> None:
        options, cell = self.options, self.cells[0]
        require_range("trials", options.trials, 1, MAX_TRIALS)
        require_range("seed", options.seed, 0)
        require_range("slots", options.slots, 1, cell.stored_slots or 10**4)
        require_range("warm_up", options.warm_up, 0, options.slots - 1 - options.ahead)
        require_range("loss", options.loss, 0, 1)
        require_range("subbands", options.subbands, 1, cell.num_subcarriers // SPACING)
        require_memory(
            "a group of users", 8 * USERS * options.slots * cell.num_antennas * cell.num_subcarriers
        )
        require(options.codecs and options.bits, "--codecs and --bits need at least one value")
        noise_variance(options.snr, 1, 1)
        gaussian_step(options.echo_bits)
        ChannelPredictor(cell.array, options.ahead)
        for entry in self.entries(0):
            if ":" in entry.codec:
                imported(entry.codec)
            elif entry.codec not in (ECHO, PERFECT):
                Encoder(entry.codec, cell.array, options.subbands, entry.bits)

    def entries(self, point: int) -> list[Entry]:
        """Against bits at the first point, and against speed at all."""
        options, size = self.options, self.cells[0].num_subcarriers
        found = []
        for codec in options.codecs * (point == 0):
            found += [
                Entry(codec, bits) for bits in options.bits[: 1 if codec == "type1" else None]
            ]
        if point == 0:
            found += [Entry(ECHO, pilot_count(x, size, (0, 0))) for x in options.echo_overheads]
            found.append(Entry(PERFECT, 0))
        pairs = [(x, bits) for x in options.codecs if x != "type1" for bits in options.speed_bits]
        for pair in [*pairs, (PERFECT, 0)] * (len(self.cells) > 1 or options.ahead > 0):
            found += [
                Entry(*pair, options.ahead, x) for x in (False, True)[: 1 + bool(options.ahead)]
            ]
        return list(dict.fromkeys(found))

    def first_blocks(self) -> list[dict[str, int]]:
        blocks = max(2, -(-self.options.trials // USERS))
        return [{x.name: blocks for x in self.entries(point)} for point in range(len(self.cells))]

    def blocks_needed(self, method: str, samples: Samples, blocks: int) -> int:
        return blocks

    def runner(self, device: torch.device) -> Callable[[list[Work]], Finished]:
        @torch.no_grad()
        def run(work: list[Work]) -> Finished:
            done = {}
            for (point, block), names in work:
                group = _Group(self, self.cells[point], block, device)
                done[point, block] = {
                    x.name: group.score(x) for x in self.entries(point) if x.name in names
                }
            return done

        return run


class _Group:
    """Four users' channels [4, T, M, N], and what they make of them."""

    def __init__(self, study: FeedbackStudy, cell: Cell, block: int, device: torch.device) -> None:
        self.cell, self.options, self.symbols, self.block = (
            cell,
            study.options,
            study.symbols,
            block,
        )
        drawn = cell.source.draw(block * USERS, USERS, self.options.slots, self._rng(0))
        self.response = drawn.response(cell.num_subcarriers).to(device) / cell.source.power**0.5
        self.truth = subband_directions(self.response, self.options.subbands)
        self.lost = (
            uniform((self.options.slots, USERS), self._rng(1)).to(device) < self.options.loss
        )
        self._seen: dict[int, Tensor] = {}

    def score(self, entry: Entry) -> Samples:
        """SGCS of each user, the group's sum rate net of pilots, and the bits of a report."""
        slots, size = self.options.slots, self.cell.num_subcarriers
        if entry.codec == ECHO:
            band, pilots = self._echo(entry.bits), float(entry.bits)
            found, bits = (
                subband_directions(band, self.options.subbands),
                2 * self.options.echo_bits * entry.bits,
            )
            band = band / (energy(band.mT)[..., None, :] + 1e-30).sqrt()
        else:
            found, bits = self._coded(entry)
            found = found[:, self.options.warm_up : slots - entry.age]
            widths = [len(x) for x in torch.arange(size).tensor_split(self.options.subbands)]
            band = found.mT.repeat_interleave(torch.tensor(widths, device=found.device), -1)
            pilots = self.cell.num_antennas * size / SPACING
        scored, ports = slice(slots - found.shape[1], None), self.cell.num_antennas
        pair = (
            x[..., SPACING // 2 :: SPACING].transpose(0, 1)
            for x in (band * ports**0.5, self.response[:, scored])
        )
        known, real = pair
        rate = float(sum_rate(known, real, self.options.snr).mean())
        return {
            "sgcs": sgcs(found, self.truth[:, scored]).mean(1).tolist(),
            "rate": [rate * max(0, 1 - pilots / (size * self.symbols))],
            "bits": [bits],
        }

    def _coded(self, entry: Entry) -> tuple[Tensor, int]:
        """What the base station holds after each slot, [4, T, S, M], and the bits of a report."""
        seen = self._directions(entry.age * entry.predicts)
        if entry.codec == PERFECT:
            return seen, 0
        if ":" in entry.codec:
            found, bits = imported(entry.codec)(seen, entry.bits), entry.bits
            require(
                isinstance(found, Tensor) and found.shape == seen.shape and found.isfinite().all(),
                f"codec {entry.codec!r} must return finite directions of shape {list(seen.shape)}",
            )
            slots = list(found.unbind(1))
        else:
            encoder: Any = Encoder(entry.codec, self.cell.array, self.options.subbands, entry.bits)
            # A codebook has no memory, so it can skip slots that are not scored.
            first = (
                0
                if entry.codec == "predictive"
                else max(0, self.options.warm_up - 3 * bool(self.options.loss))
            )
            slots = [0 * seen[:, 0]] * first
            for t in range(first, seen.shape[1]):
                encoder.encode(seen[:, t])
                encoder.lost(self.lost[t])
                slots.append(encoder.reconstruction)
            bits = encoder.bits
        for t in range(len(slots)):
            slots[t] = torch.where(self.lost[t, :, None, None], slots[t - 1] * (t > 0), slots[t])
        return torch.stack(slots, 1), bits

    def _directions(self, ahead: int) -> Tensor:
        if ahead not in self._seen:
            predictor = ChannelPredictor(self.cell.array, ahead)
            predicted = torch.stack([*map(predictor.step, self._estimate.unbind(1))], 1)
            self._seen[ahead] = subband_directions(predicted, self.options.subbands)
        return self._seen[ahead]

    @cached_property
    def _estimate(self) -> Tensor:
        noise_var = noise_variance(self.options.snr, 1, 1)
        noisy = add_noise(self.response, noise_var, generator=self._rng(2))
        if self.options.user_channel == "noisy":
            return noisy
        return interpolated(noisy[..., SPACING // 2 :: SPACING], noisy.shape[-1], noise_var)

    def _echo(self, count: int) -> Tensor:
        """The base station's estimate [4, last slots, M, N], from fresh pilots in each slot."""
        cell, response = self.cell, self.response[:, -_ECHO_SLOTS:]
        sizes, generator = (cell.num_subcarriers, count, cell.num_antennas), self._rng(3)
        theta = [
            PilotOperator(
                random_pilots(*sizes, generator=generator).to(response.device), cell.num_taps
            )
            for _ in range(response.shape[1])
        ]
        # A link puts half its noise on the downlink, and a digital uplink adds none.
        noise_var = 2 * noise_variance(self.options.snr, cell.num_antennas, 1)
        link = Link.draw(
            (*response.shape[:2], count),
            noise_var,
            generator=generator,
            bits=self.options.echo_bits,
        )
        found = joint(AngleDelay(array=cell.array), response, theta, link, in_frequency=True)
        return found.estimate.frequency_response(cell.num_subcarriers)[
            :, -max(1, len(theta) // 3) :
        ]

    def _rng(self, stream: int) -> torch.Generator:
        return seeded(self.options.seed, _STREAM, 0, 0, self.block, stream)
