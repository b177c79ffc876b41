"""Sparse Bayesian learning on a grid of angles and delays."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import require_range
from torchcsi.estimators.base import Estimate
from torchcsi.estimators.offgrid.directions import directionality
from torchcsi.estimators.offgrid.filter import GridFilter
from torchcsi.estimators.offgrid.posterior import Posterior
from torchcsi.estimators.offgrid.powers import ROUNDS, PowerRule, Prior
from torchcsi.estimators.offgrid.state import AngleDelayState
from torchcsi.estimators.recursive import RecursiveEstimator
from torchcsi.sensing.operator import PilotOperator
from torchcsi.tensors import abs2, put, rows_where, take

# Nats a pilot by which powers that differ between angles must beat equal ones, since they can
# fit more noise. At 0.05 an uncalibrated UMa panel lost 1.7 dB, and a calibrated one gained none.
_ANGLES_WORTH = 0.2
# Nats a pilot that equal powers gain over white noise by chance, as they do at 0 dB SNR. They are
# favoured by no more than they gain beyond that; below it they must win by the rest.
_CHANCE_GAIN = 0.42


@dataclass(frozen=True, kw_only=True)
class AngleDelay(RecursiveEstimator[AngleDelayState]):
    """Causal estimator for paths at any angle and delay. Call it with (y [..., T slots, P], theta).

    The channel is Σ_a x_a·atom_a over plane waves on a twice oversampled grid, with independent
    gains x_a ~ CN(0, γ_a). The pilots then have the covariance C = Φ·diag(γ)·Φᴴ + σ²I, and the
    estimate is x = γ·ΦᴴC⁻¹y. The powers γ and the noise σ² are learned from y by the fixed point
    γ_a ← γ_a·|φ_aᴴC⁻¹y|²/(φ_aᴴC⁻¹φ_a), pooled over neighbouring atoms (Tipping, "Sparse Bayesian
    Learning and the Relevance Vector Machine", JMLR 2001). Polarisations, and the antennas of
    a user, share γ and have their own gains.

    It finds the window of delays itself; L is only a hint. Where the antennas show no plane
    waves, all angles of a delay share one power. Later slots are fitted together with the last
    few under a learned Doppler, each with its own gain, phase and timing where they have one. It
    starts afresh when a slot contradicts the past. The whole band is in `response`.

    Attributes:
        noise_var: noise variance of one pilot; learned if None.
        max_atoms: has no effect, since no atom is dropped.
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
        self, y: Tensor, theta: PilotOperator, state: AngleDelayState | None = None
    ) -> tuple[Estimate, AngleDelayState]:
        """Take in one slot.

        Args:
            y: [B·R, P pilots], a user's R antennas in consecutive rows. Zeros are a lost slot,
                and give the prediction.
            theta: this slot's operator; the pilots and their number may change.
            state: from the previous step, or None to start cold. It is not modified.

        Returns:
            The estimate, with `response` [B·R, M antennas, N subcarriers], and the next state.
        """
        return self._filter.step(y, theta, state)

    def chunk_rows(self, y: Tensor, theta: PilotOperator) -> int:
        return self._filter.chunk_rows(y, theta)

    @property
    def _filter(self) -> GridFilter:
        return GridFilter(_first_slot, self.array, self.noise_var, self.user_antennas)


def _first_slot(
    posterior: Posterior, y: Tensor, inside: Tensor, noise: Tensor | None
) -> tuple[Prior, Tensor]:
    """Powers by angle, or equal ones where those explain the pilots as well."""
    atoms, count = posterior.atoms, y.shape[2]
    rule = PowerRule(atoms.grid, atoms.energy)
    each = abs2(atoms.correlate(y, inside.shape[2])) / atoms.energy
    matched = each.mean((1, 2))

    def learn(rows: Tensor, flat: bool) -> tuple[Prior, Tensor]:
        chosen = torch.full_like(rows, flat, dtype=torch.bool)
        prior = rule.start(matched[rows], inside[rows], chosen, count)
        for turn in range(ROUNDS + 1):
            prior = prior if noise is None else prior._replace(noise=noise[rows])
            posterior.assume_one_slot(prior.power, prior.noise)
            if turn < ROUNDS:
                evidence = posterior.evidence(posterior.solve(y[rows]))
                prior = rule.update(prior, evidence, inside[rows], turn)
        return prior, posterior.cost(y[rows])[0]

    prior, cost = learn(torch.arange(len(y), device=y.device), False)
    beams = (each[:, :, :, atoms.grid.orthogonal] * inside[:, None, None]).flatten(1, 3).mT
    unclear = rows_where(directionality(beams) < 1)
    if len(unclear):
        level, level_cost = learn(unclear, True)
        gain = y.shape[1] - level_cost / count  # white noise of unit power costs one nat a value
        margin = (gain - _CHANCE_GAIN).clamp(max=_ANGLES_WORTH)
        # Any undescribed array is taken for a line, so there the angles get no benefit of doubt.
        if atoms.grid.array.columns == atoms.grid.array.num_ports:
            margin.fill_(_ANGLES_WORTH)
        better = rows_where(level_cost < cost[unclear] + margin * count)
        put(prior, unclear[better], take(level, better))
        posterior.assume_one_slot(prior.power, prior.noise)
    return prior, posterior.solve(y)
