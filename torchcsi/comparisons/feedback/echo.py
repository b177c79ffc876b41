"""The paper's echo beside the codecs, as a method."""

from dataclasses import dataclass

from torchcsi.channels.source import Channels, by_user
from torchcsi.comparisons.feedback.codecs import CodecMethod
from torchcsi.comparisons.runner.plan import Plan, Point
from torchcsi.comparisons.runner.trials import Trials
from torchcsi.estimators.offgrid.angle_delay import AngleDelay
from torchcsi.feedback.directions import user_layers
from torchcsi.feedback.echo.link import Link
from torchcsi.feedback.echo.schemes import joint
from torchcsi.metrics.summary import Samples
from torchcsi.sensing.noise import noise_variance
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pilots import random_pilots

_ECHO = 3  # the stream of its draws
_SLOTS = 12  # that it runs for, of which it is scored on the last third; it is slow


@dataclass(frozen=True)
class EchoMethod(CodecMethod):
    """Its `budget` is its pilots. Like the codecs, it gets one precoder a subband."""

    def check(self, plan: Plan) -> list[str]:
        return []

    def measure(self, trials: Trials, points: list[Point]) -> list[Samples]:
        scenario, options, generator = trials.scenario, self.options, trials.rng(_ECHO)
        response = trials.channels.values[:, -_SLOTS:].transpose(1, 2)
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
        scored = slice(-max(1, len(theta) // 3), None)
        found = by_user(found.flatten(0, -4), scenario.user_antennas)[:, scored]
        used = Channels(trials.channels.values[:, scored], in_frequency=True)
        layers = user_layers(found, trials.plan.subbands, 1)
        outcome = trials.outcome(points[0], used, self.budget, reported=layers)
        bits = 2 * options.echo_bits * self.budget * scenario.user_antennas
        return [{**trials.score(outcome), "bits": [bits]}]
