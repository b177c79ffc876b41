"""CoSaMP (Needell and Tropp, 2009): S-CoSaMP with blocks of one coefficient."""

from dataclasses import dataclass

from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.estimators.base import Estimate, SlotEstimator, checked_sparsity
from torchcsi.estimators.greedy.scosamp import SCoSaMP
from torchcsi.sensing.operator import PilotOperator
from torchcsi.solvers.entrywise import EntrywiseGram

_TOLERANCE = 2e-4  # ranking single coefficients takes a closer fit than ranking taps


@checks_arguments
@dataclass(frozen=True, kw_only=True, eq=False)
class CoSaMP(SlotEstimator):
    """CoSaMP with a refit on the pruned support. Call it with (y [..., P], theta).

    Attributes:
        sparsity: non-zero coefficients, K·M for K taps; a number or a tensor [...].
        max_iterations: limit on the outer iterations.
    """

    sparsity: int | Tensor
    max_iterations: int = 50

    def _side_information(self, y: Tensor, theta: PilotOperator) -> list[Tensor]:
        return [checked_sparsity(self.sparsity, y, theta.num_taps * theta.num_antennas)]

    def _estimate(self, y: Tensor, theta: PilotOperator, scale: Tensor, *known: Tensor) -> Estimate:
        pursuit = SCoSaMP(max_iterations=self.max_iterations, tolerance=_TOLERANCE)
        found = pursuit.pursue(y, EntrywiseGram(theta.antenna_gram), *known)
        return Estimate(found.channel, (found.channel != 0).any(-2), found.iterations)
