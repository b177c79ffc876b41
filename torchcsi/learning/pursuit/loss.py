"""The loss of one layer's report. The picks are constants for its gradient."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.pursuit.arithmetic import power
from torchcsi.feedback.pursuit.pickers import aligned, captured
from torchcsi.feedback.pursuit.pursuit import CodedLayer

# Errors enter as log(error + this), so that UEs with good reports count for a little more.
_ERROR_FLOOR = 0.1
_SQUARED_ERROR_WEIGHT = 0.5
_LIKELIHOOD_WEIGHT = 0.15
_DEGREES_OF_FREEDOM = 4.0
_NEGLIGIBLE = 0.05  # of the mean error; smaller errors need not be told apart
_LEAST_LOG_DEVIATION = -20.0


class LayerLoss(NamedTuple):
    """The `loss` to lower and the mean `sgcs`, both without axes."""

    loss: Tensor
    sgcs: Tensor


def layer_loss(coded: CodedLayer, target: Tensor) -> LayerLoss:
    """The loss of a layer that was coded with one survivor, for its `target` [B, P, K, S].

    It has three terms:

    1. The logarithm of 1 − SGCS.
    2. The logarithm of the squared error before and after each round, which keeps the report's
       norm meaningful.
    3. The negative log likelihood of each atom's error, under Student's t with the deviation that
       the network expected. This trains the ranking.
    """
    rounds = coded.refinement.rounds
    total = coded.refinement.total[:, None]
    sgcs = captured(target, total)
    totals = torch.cat([*(each.before for each in rounds), total], 1)
    residuals = aligned(target, totals) - totals
    squared_errors = torch.view_as_real(residuals).square().flatten(2).sum(2)

    with torch.no_grad():
        errors = power(coded.atoms.analyse(residuals[:, :-1]))
        errors = errors + _NEGLIGIBLE * errors.mean(3, keepdim=True)
    log_deviation = torch.cat([each.log_deviation for each in rounds], 1)
    exists = log_deviation > _LEAST_LOG_DEVIATION
    log_variance = 2 * math.log(2) * log_deviation.clamp(min=_LEAST_LOG_DEVIATION)
    ratio = errors * torch.exp(-log_variance) / _DEGREES_OF_FREEDOM
    surprise = log_variance + (_DEGREES_OF_FREEDOM + 1) * torch.log1p(ratio)

    loss = (
        torch.log(1 - sgcs + _ERROR_FLOOR).mean()
        + _SQUARED_ERROR_WEIGHT * torch.log(squared_errors + _ERROR_FLOOR).mean()
        + _LIKELIHOOD_WEIGHT * (surprise * exists).mean()
    )
    return LayerLoss(loss=loss, sgcs=sgcs.detach().mean())
