"""The schemes that use the uplink, as methods: the closed loop, and Release 17's port selection."""

import contextlib
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcsi.channels.source import Channels
from torchcsi.checks import InputError
from torchcsi.comparisons.feedback.codecs import LOSSES, CodecMethod
from torchcsi.comparisons.runner.plan import Plan, Point
from torchcsi.comparisons.runner.trials import Trials
from torchcsi.feedback.directions import user_layers
from torchcsi.feedback.loop.eigenbeams import Eigenbeams
from torchcsi.feedback.loop.report import ReportFormat, loop_report
from torchcsi.feedback.loop.station import LoopStation
from torchcsi.feedback.streams import Decoder, Encoder
from torchcsi.io.formats.results_file import BLIND_LOOP
from torchcsi.metrics.summary import Samples
from torchcsi.sensing.noise import add_noise, noise_variance
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pilots import Pilots
from torchcsi.sensing.slots import run_slots
from torchcsi.tensors import phasors, uniform

SOUNDING_COMB = 4  # subcarriers from one of a sounding's tones to the next

_SOUNDINGS, _AIR = 4, 5  # streams of draws
_PORTS = (32, 24, 16, 12, 8, 4)  # that beamformed CSI-RS can have


@dataclass(frozen=True)
class UplinkMethod(CodecMethod):
    """Reports in every slot at rank 1, on pilots that serve only some of the cell's users."""

    @property
    def reports_cqi(self) -> bool:
        return False

    def _soundings(self, trials: Trials) -> tuple[Tensor, Tensor]:
        """[B, T, R, M, tones], with zeros in the slots between soundings; and the subcarriers."""
        uplink, scenario = trials.channels.uplink, trials.scenario
        assert uplink is not None
        tones = torch.arange(0, scenario.num_subcarriers, max(1, SOUNDING_COMB // scenario.spacing))
        noise_var = noise_variance(self.options.sounding_snr, 1, 1)
        heard = add_noise(uplink[..., tones], noise_var, generator=trials.rng(_SOUNDINGS, 0))
        sent = torch.arange(uplink.shape[1]) % self.options.sounding_period == 0
        return heard * sent[:, None, None, None] * uplink.flatten(3).any(3)[..., None, None], tones

    def _lost(self, trials: Trials) -> Tensor:
        return (
            uniform((trials.plan.num_slots, trials.plan.users), trials.rng(LOSSES))
            < self.options.loss
        )

    def _scored(
        self, trials: Trials, point: Point, found: Tensor, pilots: float, bits: float
    ) -> Samples:
        """Of the station's responses [B, T, R, M, N], on so many `pilots` for a group."""
        plan = trials.plan
        found = found[:, plan.sampling.warm_up : plan.num_slots - self.age].to(trials.device)
        used = Channels(trials.channels.values[:, -found.shape[1] :], in_frequency=True)
        in_cell, layers = (
            pilots * self.options.cell_users / plan.users,
            user_layers(found, plan.subbands, 1),
        )
        return {
            **trials.score(trials.outcome(point, used, in_cell, reported=layers)),
            "bits": [bits],
        }


@dataclass(frozen=True)
class LoopMethod(UplinkMethod):
    """A user's antennas share its bits. Each slot has its own phase at the user."""

    def check(self, plan: Plan) -> list[str]:
        ReportFormat(self.budget // plan.scenario.user_antennas)
        return []

    def measure(self, trials: Trials, points: list[Point]) -> list[Samples]:
        scenario, users, generator = trials.scenario, trials.plan.users, trials.rng(_AIR)
        antennas, response = scenario.user_antennas, trials.channels.values.cpu()
        bits, lost = self.budget // antennas, self._lost(trials)
        loop = LoopStation(
            scenario.array, scenario.num_subcarriers, users, bits, user_antennas=antennas
        )
        noise_var = noise_variance(self.options.snr, scenario.num_antennas, 1)
        soundings = None if self.codec == BLIND_LOOP else self._soundings(trials)

        def policy(slot: int, _: None) -> Any:
            if soundings is not None:
                loop.sound(
                    soundings[0][:, slot].squeeze(1), soundings[1], self.options.carrier_ratio
                )
            return loop.pilots(generator=generator)

        def user(slot: int, pilots: Pilots) -> tuple[Tensor, Tensor]:
            y = add_noise(
                PilotOperator(pilots, 1).sample(response[:, slot]), noise_var, generator=generator
            )
            y = y * phasors(uniform((users, 1, 1), generator), y.dtype)
            return loop_report(y.squeeze(1), bits), lost[slot]

        def station(report: tuple[Tensor, Tensor], _: Pilots, state: None) -> tuple[Any, None]:
            return loop.step(*report).response, state

        found, _ = run_slots(trials.plan.num_slots, policy, user, station, None)
        estimates = torch.stack(found, 1).view_as(response)
        return [self._scored(trials, points[0], estimates, loop.num_pilots, bits * antennas)]


@dataclass(frozen=True)
class BeamformedPortsMethod(UplinkMethod):
    """Port selection on CSI-RS that is beamformed for each user, at density 0.5.

    Each port is an eigenvector, over the antennas and the band, of the covariance that the
    soundings before the first scored slot give. The user measures each port's mean over the band.
    """

    def check(self, plan: Plan) -> list[str]:
        self._ends(plan)
        return []

    def measure(self, trials: Trials, points: list[Point]) -> list[Samples]:
        plan, scenario, (encoder, decoder) = trials.plan, trials.scenario, self._ends(trials.plan)
        ports = encoder.array.num_ports
        beams = self._beams(trials, ports)
        exact = beams.measure(trials.channels.values.cpu())
        pilots, lost = ports * scenario.blocks / 2, self._lost(trials)
        noise_var = (
            noise_variance(self.options.snr, 1, 1) * ports / (pilots * scenario.num_antennas)
        )
        measured, found, bits = add_noise(exact, noise_var, generator=trials.rng(_AIR)), [], []
        for slot, gone in zip(measured.unbind(1), lost, strict=True):
            layers = user_layers(slot[..., None], 1, 1).expand(-1, -1, encoder.subbands, -1)
            gains = decoder.step(encoder.encode(layers), gone)[:, 0]
            found.append(gains.view(len(gains), 1, -1))
            bits.append(float(encoder.part1_bits + decoder.part2_length.double().mean()))
        responses = beams.response(torch.stack(found, 1))
        return [
            self._scored(trials, points[0], responses, pilots * plan.users, sum(bits) / len(bits))
        ]

    def _ends(self, plan: Plan) -> tuple[Encoder, Decoder]:
        """Of the most ports and then the most coefficients that the budget allows, at one delay."""
        for ports in (x for x in _PORTS if x <= 2 * plan.scenario.num_antennas):
            for combination in (4, 3, 2, 1):
                settings = (f"port-selection-{combination}", f"1x{ports // 2}x2", 3, self.budget)
                with contextlib.suppress(InputError):
                    return Encoder(*settings), Decoder(*settings)
        raise InputError(f"port selection needs more than {self.budget} bits")

    def _beams(self, trials: Trials, ports: int) -> Eigenbeams:
        uplink, tones = self._soundings(trials)
        beams = Eigenbeams(trials.scenario.array, trials.scenario.num_subcarriers, len(uplink))
        for slot in uplink[:, : trials.plan.sampling.warm_up + 1, 0].unbind(1):
            beams.sound(slot, tones, self.options.carrier_ratio)
        beams.refit(ports)
        return beams
