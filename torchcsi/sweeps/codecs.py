"""A codec at a budget, or the paper's echo beside the codecs, as a method."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchcsi.channels.source import Channels, by_user
from torchcsi.estimators.csi_rs import SPACING, interpolated
from torchcsi.estimators.offgrid.angle_delay import AngleDelay
from torchcsi.estimators.prediction import predict_slots
from torchcsi.feedback.codec import Codec
from torchcsi.feedback.directions import user_directions
from torchcsi.feedback.echo.link import Link
from torchcsi.feedback.echo.schemes import joint
from torchcsi.feedback.streams import Decoder, Encoder, checked_directions
from torchcsi.io.formats.records import Record
from torchcsi.io.formats.results_file import ECHO, UNQUANTISED, describe_codec
from torchcsi.metrics.summary import Samples
from torchcsi.plugins import imported
from torchcsi.sensing.noise import add_noise, noise_variance
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pilots import random_pilots
from torchcsi.sensing.slots import run_slots
from torchcsi.sweeps.options import FeedbackOptions
from torchcsi.sweeps.plan import Point
from torchcsi.sweeps.trials import Trials
from torchcsi.tensors import uniform

_LOSSES, _CSI_RS, _ECHO = 1, 2, 3  # streams of draws
_ECHO_SLOTS = 12  # that the echo runs for, of which it is scored on the last third; it is slow


@dataclass(frozen=True)
class CodecMethod:
    """Its reports are used `age` slots after they were measured, with or without prediction.

    Attributes:
        budget: bits a report, or for the echo its pilots.
        own: the user's codec, if it was given as an object.
    """

    codec: str
    budget: int
    age: int
    predicts: bool
    options: FeedbackOptions
    curves: list[str]
    own: Any = None

    slow = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "coder"}

    @cached_property
    def coder(self) -> Any:
        """What `Encoder` takes, or a function from directions to directions."""
        if self.own is None and ":" in self.codec:
            return imported(self.codec)
        return self.codec if self.own is None else self.own

    @property
    def counted(self) -> bool:
        """Whether the station decodes from bits alone."""
        return isinstance(self.coder, str | Codec | type)

    @property
    def name(self) -> str:
        return f"{self.codec}/{self.budget}/{self.age}/{self.predicts:d}"

    def describe(self) -> Record:
        entry = (self.codec, self.budget, self.age, self.predicts)
        return describe_codec(*entry, self.curves, self.counted)

    def measure(self, trials: Trials, points: list[Point]) -> list[Samples]:
        """The samples are the "bits" of a report, and the metrics'."""
        scenario = trials.scenario
        if self.codec == ECHO:
            pilots, (directions, bits) = float(self.budget), self._echo(trials)
        else:
            directions, bits = self._report(trials)
            directions = directions[
                :, trials.plan.sampling.warm_up : trials.plan.num_slots - self.age
            ]
            pilots = scenario.num_antennas * scenario.num_subcarriers / SPACING
        used = Channels(trials.channels.values[:, -directions.shape[1] :], in_frequency=True)
        outcome = trials.outcome(points[0], used, pilots, reported=directions)
        return [{**trials.score(outcome), "bits": [bits]}]

    def _report(self, trials: Trials) -> tuple[Tensor, int]:
        """What the base station holds after each slot, [B, T, S, M], and the bits of a report."""
        ahead, options = self.age if self.predicts else 0, self.options
        seen = trials.shared(("directions", ahead), lambda: self._users_directions(trials, ahead))
        if self.codec == UNQUANTISED:
            return seen, 0
        users, num_slots = seen.shape[:2]
        lost = uniform((num_slots, users), trials.rng(_LOSSES)).to(trials.device) < options.loss
        if not self.counted:
            sent = checked_directions(self.coder(seen.clone(), self.budget), seen.shape, self.codec)

            def hold(t: int, _: None, last: Tensor) -> tuple[Tensor, Tensor]:
                held = torch.where(lost[t, :, None, None], last, sent[:, t])
                return held, held

            held, _ = run_slots(num_slots, lambda t, _: None, lambda t, _: t, hold, 0 * sent[:, 0])
            return torch.stack(held, 1), self.budget
        settings = (self.coder, trials.scenario.array, options.subbands, self.budget)
        encoder, decoder = Encoder(*settings), Decoder(*settings)
        # Without memory only the scored slots matter, and the few before whose reports may be held.
        lead = 3 if options.loss else 0
        first = 0 if encoder.has_memory else max(0, trials.plan.sampling.warm_up - lead)

        def user(t: int, _: None) -> tuple[Tensor, Tensor]:
            bits = encoder.encode(seen[:, first + t])
            encoder.lost(lost[first + t])
            return bits, lost[first + t]

        def station(report: tuple[Tensor, Tensor], _: None, state: None) -> tuple[Tensor, None]:
            return decoder.step(*report), state

        held, _ = run_slots(num_slots - first, lambda t, _: None, user, station, None)
        return torch.cat([0 * seen[:, :first], torch.stack(held, 1)], 1), encoder.bits

    def _users_directions(self, trials: Trials, ahead: int) -> Tensor:
        """[B, T, S, M], as the users estimate them and predict them `ahead` slots on."""

        def estimate() -> Tensor:
            response, noise_var = trials.channels.by_antenna().values, noise_variance(snr, 1, 1)
            noisy = add_noise(response, noise_var, generator=trials.rng(_CSI_RS))
            if self.options.user_channel == "noisy":
                return noisy
            return interpolated(noisy[..., SPACING // 2 :: SPACING], noisy.shape[-1], noise_var)

        scenario, snr = trials.scenario, self.options.snr
        predicted = predict_slots(trials.shared("estimate", estimate), scenario.array, ahead)
        return user_directions(by_user(predicted, scenario.user_antennas), self.options.subbands)

    def _echo(self, trials: Trials) -> tuple[Tensor, int]:
        """The directions [B, last slots, S, M] of the station's estimate, and a user's bits."""
        scenario, options, generator = trials.scenario, self.options, trials.rng(_ECHO)
        response = trials.channels.values[:, -_ECHO_SLOTS:].transpose(1, 2)
        if scenario.user_antennas == 1:
            response = response[:, 0]
        sizes = (scenario.num_subcarriers, self.budget, scenario.num_antennas)
        theta = [
            PilotOperator(random_pilots(*sizes, generator=generator), scenario.num_taps)
            for _ in range(response.shape[-3])
        ]
        # A link puts half its noise on the downlink, and a digital uplink adds none.
        noise_var = 2 * noise_variance(options.snr, scenario.num_antennas, 1)
        shape = (*response.shape[:-2], self.budget)
        link = Link.draw(shape, noise_var, generator=generator, bits=options.echo_bits)
        estimator = AngleDelay(array=scenario.array, user_antennas=scenario.user_antennas)
        found = joint(estimator, response, theta, link, in_frequency=True).estimate.band.values
        found = by_user(found.flatten(0, -4), scenario.user_antennas)[:, -max(1, len(theta) // 3) :]
        bits = 2 * options.echo_bits * self.budget * scenario.user_antennas
        return user_directions(found, options.subbands), bits
