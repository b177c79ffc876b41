"""The learned parts: two small networks that all coefficients share, and the words."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcsi.feedback.pursuit.arithmetic import rounded
from torchcsi.feedback.pursuit.features import (
    FeatureCounts,
    Features,
    report_feature_counts,
    round_feature_counts,
)
from torchcsi.feedback.pursuit.memory import NUM_SIGNALS
from torchcsi.feedback.pursuit.payload import FIRST, LATER, ReportKind

DENSE_RANKS = 128  # the atoms that a dense word spreads over

_REPORT_UNITS = 32
_ROUND_UNITS = 24
_LAST_UNITS = 16
_LARGEST_ACTIVATION = 32.0  # keeps every sum within the range in which it is exact

_COEFFICIENT_WEIGHTS = NUM_SIGNALS + 1  # one more for the last report turned by its spin


class PerAtom(NamedTuple):
    """A vector for each coefficient [..., P, K, S, n] and for each guide [..., 2, S, n]."""

    coefficient: Tensor
    guide: Tensor


class Dense(nn.Module):
    """A linear layer that starts from zeros, so that building one draws no random numbers."""

    def __init__(self, inputs: int, outputs: int, bias: bool = True) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(outputs, inputs))
        self.bias = nn.Parameter(torch.zeros(outputs)) if bias else None

    def forward(self, values: Tensor) -> Tensor:
        return nn.functional.linear(values, self.weight, self.bias)


class InputLayer(nn.Module):
    """A linear layer on `Features`. What many atoms share is multiplied only once."""

    def __init__(self, counts: FeatureCounts, units: int) -> None:
        super().__init__()
        self.coefficient = Dense(counts.coefficient, units, bias=False)
        self.beam = Dense(counts.beam, units, bias=False)
        self.delay = Dense(counts.delay, units, bias=False)
        self.guide = Dense(counts.guide, units, bias=False)
        self.layer = Dense(counts.layer, 2 * units)

    def forward(self, features: Features) -> PerAtom:
        for_coefficients, for_guides = self.layer(features.layer)[..., None, None, :].chunk(2, -1)
        shared = self.delay(features.delay) + for_coefficients[..., None, :]
        coefficient = self.coefficient(features.coefficient.contiguous())
        coefficient = coefficient.add_(self.beam(features.beam)).add_(shared)
        return PerAtom(coefficient=coefficient, guide=self.guide(features.guide) + for_guides)


class Branch(nn.Module):
    """The layers after the input, for one kind of atom."""

    def __init__(self, weights: int, grids: int) -> None:
        super().__init__()
        self.report_hidden = Dense(_REPORT_UNITS, _REPORT_UNITS)
        self.mixing = Dense(_REPORT_UNITS, weights)
        self.context = Dense(_REPORT_UNITS, _ROUND_UNITS, bias=False)
        self.round_hidden = Dense(_ROUND_UNITS, _LAST_UNITS)
        self.scales = Dense(_LAST_UNITS, 2 * grids)

    def per_report(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The weights of the prediction, and the context that each round starts from."""
        hidden = _activation(self.report_hidden(_activation(inputs)))
        return rounded(self.mixing(hidden)).clamp(-2, 2), self.context(hidden)

    def per_round(self, inputs: Tensor) -> Tensor:
        """log₂ of the error's standard deviation and of a step's length, on each grid."""
        return rounded(self.scales(_activation(self.round_hidden(_activation(inputs)))))


class ReportNetwork(nn.Module):
    """What is learned for one kind of report. It does not depend on the panel or the payload.

    Attributes:
        words: [stages of a round, dense words, 2, 128 ranks], real and imaginary parts.
        gains: [stages, words], the length of each word, pulses first.
        sharpness: the power of the standard deviations by which a dense word is shaped.
        damping: how much of the lower layers is taken out of a prediction, and out of a step.
    """

    def __init__(self, kind: ReportKind) -> None:
        super().__init__()
        self.kind = kind
        report_counts = report_feature_counts(kind.num_grids)
        self.report_input = InputLayer(report_counts, _REPORT_UNITS)
        self.round_input = InputLayer(round_feature_counts(kind.num_grids), _ROUND_UNITS)
        self.coefficients = Branch(_COEFFICIENT_WEIGHTS, kind.num_grids)
        self.guides = Branch(NUM_SIGNALS, kind.num_grids)
        self.damping = Dense(report_counts.layer, 2)
        self.words = nn.Parameter(torch.zeros(kind.longest_round, kind.num_dense, 2, DENSE_RANKS))
        self.gains = nn.Parameter(torch.zeros(kind.longest_round, kind.words_in(kind.stage_bits)))
        self.sharpness = nn.Parameter(torch.zeros(()))

    def per_report(self, features: Features) -> tuple[PerAtom, PerAtom]:
        """The weights of the prediction, and the context for `per_round`."""
        inputs = self.report_input(features)
        coefficient_weights, coefficient_context = self.coefficients.per_report(inputs.coefficient)
        guide_weights, guide_context = self.guides.per_report(inputs.guide)
        weights = PerAtom(coefficient=coefficient_weights, guide=guide_weights)
        return weights, PerAtom(coefficient=coefficient_context, guide=guide_context)

    def per_round(self, features: Features, context: PerAtom) -> tuple[Tensor, Tensor]:
        """log₂ of each atom's deviation, and of its length over that: [B, V, grids, N atoms]."""
        inputs = self.round_input(features)
        coefficient = inputs.coefficient.add_(context.coefficient[:, None])
        coefficient = self.coefficients.per_round(coefficient)
        guide = self.guides.per_round(inputs.guide + context.guide[:, None])
        scales = torch.cat([coefficient.flatten(2, 4), guide.flatten(2, 3)], 2)
        deviation, length = scales.mT.contiguous().chunk(2, 2)
        return deviation, length

    @torch.no_grad()
    def initialise(self, generator: torch.Generator) -> None:
        """Random weights to start training from."""

        def normal(like: Tensor) -> Tensor:
            return torch.randn(like.shape, generator=generator)

        for name, module in self.named_modules():
            if isinstance(module, Dense):
                is_output = name.endswith(("mixing", "scales", "damping"))
                scale = 0.05 if is_output else 0.5 if "input" in name else 1.3
                module.weight.copy_(normal(module.weight) * scale / module.weight.shape[1] ** 0.5)

        # Some words start on a few of the best atoms and others on many, as errors do.
        draws = torch.rand(*self.words.shape[:2], 1, 1, generator=generator)
        reach = 3 * 100 ** draws.sqrt()
        envelope = torch.exp(-torch.arange(DENSE_RANKS) / reach) + 0.01
        self.words.copy_(normal(self.words) * envelope)
        self.words.mul_(math.sqrt(DENSE_RANKS) / self.words.norm(dim=(2, 3), keepdim=True) / 2)
        self.gains.copy_(torch.exp(0.1 * normal(self.gains)))
        self.sharpness.fill_(1.5)


class PursuitNetwork(nn.Module):
    """All that is learned: one network for a layer's `first` report, and one for `later` ones."""

    def __init__(self) -> None:
        super().__init__()
        self.first = ReportNetwork(FIRST)
        self.later = ReportNetwork(LATER)

    def of_kind(self, kind: ReportKind) -> ReportNetwork:
        return self.first if kind == FIRST else self.later

    def initialise(self, generator: torch.Generator) -> None:
        """Random weights to start training from."""
        self.first.initialise(generator)
        self.later.initialise(generator)


def _activation(values: Tensor) -> Tensor:
    return nn.functional.hardtanh(rounded(values), 0.0, _LARGEST_ACTIVATION)
