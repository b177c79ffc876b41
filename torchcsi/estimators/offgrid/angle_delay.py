"""`AngleDelay`: sparse Bayesian learning on a grid of angles and delays, with nothing trained."""

from dataclasses import dataclass

from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require_range
from torchcsi.estimators.base import Estimate
from torchcsi.estimators.offgrid.filter import GridFilter
from torchcsi.estimators.offgrid.state import AngleDelayState
from torchcsi.estimators.recursive import RecursiveEstimator
from torchcsi.sensing.operator import PilotOperator


@checks_arguments
@dataclass(frozen=True, kw_only=True)
class AngleDelay(RecursiveEstimator[AngleDelayState]):
    """Causal estimator for paths at any angle and delay. Call it with (y [..., T slots, P], theta).

    The channel is Σ_a x_a·atom_a over plane waves on a twice oversampled grid, with independent
    gains x_a ~ CN(0, γ_a). The pilots then have the covariance C = Φ·diag(γ)·Φᴴ + σ²I, and the
    estimate is x = γ·ΦᴴC⁻¹y. The powers γ and the noise σ² are learned from y by MacKay's update
    γ_a ← γ_a·|φ_aᴴC⁻¹y|²/(φ_aᴴC⁻¹φ_a), pooled over neighbouring atoms (Tipping, "Sparse Bayesian
    Learning and the Relevance Vector Machine", JMLR 2001). A step that makes the pilots less
    likely is not kept. Polarisations, and the antennas of a UE, share γ and have their own gains.

    It finds the window of delays itself; the operator's `num_taps` is only a hint. Where the
    antennas show no plane waves, all angles of a delay share one power. Later slots are combined
    with the earlier ones under a learned Doppler, each with its own gain, phase and timing where
    they have one. It starts afresh when a slot contradicts the past. The whole band is in
    `response`.

    Attributes:
        noise_var: noise variance of one pilot; learned if None.
        max_atoms: has no effect, since no atom is dropped. Calls that pass it still work.
        array: the panel; a line if None.
        user_antennas: R; above one, y is [..., R, T, P].
    """

    noise_var: float | None = None
    max_atoms: int = 640
    array: AntennaArray | str | None = None
    user_antennas: int = 1

    def __post_init__(self) -> None:
        require_range("noise_var", self.noise_var or 0, 0)
        require_range("max_atoms", self.max_atoms, 1)
        require_range("user_antennas", self.user_antennas, 1)
        as_array(self.array or "1x1")

    def step(
        self,
        y: Tensor,
        theta: PilotOperator,
        state: AngleDelayState | None = None,
        powers: Tensor | None = None,
    ) -> tuple[Estimate, AngleDelayState]:
        """Take in one slot.

        Args:
            y: [B·R, P pilots], a UE's R antennas in consecutive rows. Zeros are a lost slot,
                and give the prediction.
            theta: this slot's operator; the pilots and their number may change.
            state: from the previous step, or None to start cold. It is not modified.
            powers: a prior for the UEs that start in this slot, [B, A angles, delays] at any
                scale, as `state.powers` or `powers_from_uplink` gives it.

        Returns:
            The estimate, with `response` [B·R, M antennas, N subcarriers], and the next state.
        """
        return self._filter.step(y, theta, state, powers)

    def chunk_rows(self, y: Tensor, theta: PilotOperator) -> int:
        return self._filter.chunk_rows(y, theta)

    @property
    def _filter(self) -> GridFilter:
        return GridFilter(
            network=None,
            array=self.array,
            noise_var=self.noise_var,
            user_antennas=self.user_antennas,
        )
