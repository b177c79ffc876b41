"""The gNB's Kalman filter for each UE's channel.

On each polarisation, the channel's coefficients are the sum of two parts:

    x = Σ_k g_k·u_k + r

The basis vectors u_k span the leading eigenvectors of the prior's covariance. Their gains g have
a full error covariance and follow a second-order autoregression. The gains of one vector are
correlated between the polarisations, and the filter learns how much. The residual r has an
independent error in every beam and tap. It takes what the basis cannot, and it learns its own
variances, so that a wrong or missing prior is not final. The code calls it `rest`.

In the equations below, P is the error's covariance and F holds the measurements' rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.loop.dynamics import residual_memory, yule_walker
from torchcsi.feedback.loop.modes import Modes
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import abs2, complex_normal, energy


class Forecast(NamedTuple):
    """What the filter expects of V measurements z = F·x, before their noise.

    Attributes:
        mean: [B, V].
        covariance: [B, V, V].
        with_gains: [B, V, 2·Q·K], the covariance of z with the gains.
        with_rest: [B, V, Q·C], the covariance of z with the residual.
    """

    mean: Tensor
    covariance: Tensor
    with_gains: Tensor
    with_rest: Tensor


class ChannelBelief(NamedTuple):
    """The filter's model, mean and error covariance for B UEs.

    Attributes:
        basis: [B, K, C], the vectors u, of unit norm.
        overlap: [B, K, K], their Gram matrix.
        strengths: [B, K], the prior power of each gain.
        measured: [B, 3, K], the gains' correlations in time, as `yule_walker` takes them.
        gains: [B, 2·Q·K], in this slot and then in the one before.
        covariance: [B, 2·Q·K, 2·Q·K], of the gains' error.
        rest: [B, Q, C], the residual r.
        rest_error: [B, Q, C], the variance of its error.
        rest_power: [B, 1, C], its prior variance.
        doppler: [B], the Doppler spread in radians per slot.
        polarisation: [B, Q, Q], the covariance of a gain over the polarisations, with trace Q.
    """

    basis: Tensor
    overlap: Tensor
    strengths: Tensor
    measured: Tensor
    gains: Tensor
    covariance: Tensor
    rest: Tensor
    rest_error: Tensor
    rest_power: Tensor
    doppler: Tensor
    polarisation: Tensor

    @classmethod
    def prior(
        cls, modes: Modes, rest_power: Tensor, doppler: Tensor, polarisation: Tensor
    ) -> "ChannelBelief":
        """The belief before any report: a zero mean, and the stationary covariance."""
        rho1 = yule_walker(modes.measured, doppler).rho1.to(modes.basis.dtype)
        same_slot = _over_polarisations(polarisation, modes.strengths)
        next_slot = _over_polarisations(polarisation, modes.strengths * rho1)
        upper = torch.cat([same_slot, next_slot], 2)
        lower = torch.cat([next_slot.mH, same_slot], 2)
        covariance = torch.cat([upper, lower], 1)
        rest_error = rest_power.repeat(1, polarisation.shape[1], 1)
        return cls(
            basis=modes.basis,
            overlap=modes.basis @ modes.basis.mH,
            strengths=modes.strengths,
            measured=modes.measured,
            gains=covariance.new_zeros(covariance.shape[:2]),
            covariance=covariance,
            rest=torch.zeros_like(rest_error, dtype=modes.basis.dtype),
            rest_error=rest_error,
            rest_power=rest_power,
            doppler=doppler,
            polarisation=polarisation,
        )

    @property
    def polarisations(self) -> int:
        """Q."""
        return self.rest.shape[1]

    @property
    def num_gains(self) -> int:
        """Q·K, the gains of one slot."""
        return self.gains.shape[1] // 2

    @property
    def mean(self) -> Tensor:
        """The estimate of the coefficients, [B, Q, C]."""
        gains = self.gains[:, : self.num_gains].unflatten(1, (self.polarisations, -1))
        return gains @ self.basis + self.rest

    @property
    def error(self) -> Tensor:
        """The expected energy [B] of that estimate's error."""
        size = self.basis.shape[1]
        parts = 2 * self.polarisations
        by_part = self.covariance.view(-1, parts, size, parts, size).diagonal(dim1=1, dim2=3)
        this_slot = by_part[..., : self.polarisations].sum(3)
        in_basis = (this_slot * self.overlap).real.sum((1, 2))
        return in_basis + self.rest_error.sum((1, 2))

    def draw_errors(self, groups: int, count: int, generator: torch.Generator) -> Tensor:
        """Draws [G, count, Q, C] of the sum of the errors of each group's UEs."""
        users, polarisations, size = self.rest.shape
        device = self.rest.device
        covariance = self.covariance[:, : self.num_gains, : self.num_gains].clone()
        diagonal = covariance.diagonal(dim1=1, dim2=2)
        diagonal += 1e-4 * diagonal.real.amax(1, keepdim=True)
        root = torch.linalg.cholesky_ex(covariance).L
        white = complex_normal((users, count, self.num_gains), generator).to(device)
        gains = (white @ root.mT).nan_to_num(0, 0, 0)
        # With a group's bases side by side, one product also sums over its UEs.
        gains = gains.view(groups, users // groups, count * polarisations, -1)
        in_basis = gains.transpose(1, 2).flatten(2) @ self.basis.reshape(groups, -1, size)

        variance = self.rest_error.view(groups, -1, polarisations, size).sum(1, keepdim=True)
        white = complex_normal((count, polarisations, size), generator).to(device)
        residual = white * variance.sqrt()
        return in_basis.view_as(residual) + residual

    def predicted(self) -> "ChannelBelief":
        """The time update: g ← T·g and P ← T·P·Tᴴ + W, with T = [[a1, a2], [1, 0]]."""
        model = yule_walker(self.measured, self.doppler)
        a1 = model.a1.to(self.gains.dtype).repeat(1, self.polarisations)[..., None]
        a2 = model.a2.to(self.gains.dtype).repeat(1, self.polarisations)[..., None]
        innovation = model.innovation.float() * self.strengths
        half = self.num_gains

        def advanced(matrix: Tensor) -> Tensor:
            """The upper half of T·matrix."""
            return (matrix[:, :half] * a1).addcmul_(matrix[:, half:], a2)

        new_gains = advanced(self.gains[..., None])[..., 0]
        gains = torch.cat([new_gains, self.gains[:, :half]], 1)

        upper = advanced(self.covariance)
        corner = advanced(upper.mH.contiguous())
        covariance = torch.empty_like(self.covariance)
        # The mean of the corner and its adjoint keeps rounding errors from building up.
        covariance[:, :half, :half] = corner.mH.contiguous().lerp_(corner, 0.5)
        covariance[:, :half, half:] = upper[..., :half]
        covariance[:, half:, :half] = upper[..., :half].mH
        covariance[:, half:, half:] = self.covariance[:, :half, :half]
        covariance[:, :half, :half] += _over_polarisations(self.polarisation, innovation)

        memory = residual_memory(self.doppler)[:, None, None]
        rest_error = memory.square() * self.rest_error + (1 - memory.square()) * self.rest_power
        return self._replace(
            gains=gains, covariance=covariance, rest=memory * self.rest, rest_error=rest_error
        )

    def forecast(self, rows: Tensor) -> Forecast:
        """For V measurements z = F·x with the `rows` F [B, V, Q, C]."""
        half = self.num_gains
        on_gains = (rows.flatten(1, 2) @ self.basis.mT).view(len(rows), -1, half)
        on_rest = rows.flatten(2)
        with_gains = on_gains @ self.covariance[:, :half]
        with_rest = on_rest * self.rest_error.flatten(1)[:, None].to(rows.dtype)
        covariance = with_gains[..., :half] @ on_gains.mH + with_rest @ on_rest.mH
        mean = self.gains[:, None, :half] @ on_gains.mT
        mean = mean + self.rest.flatten(1)[:, None] @ on_rest.mT
        return Forecast(mean[:, 0], covariance, with_gains, with_rest)

    def updated(self, forecast: Forecast, values: Tensor, noise: Tensor) -> "ChannelBelief":
        """The measurement update, for `values` z [B, V] with the `noise` variances [B, V].

        With L·Lᴴ = F·P·Fᴴ + diag(noise) and J = L⁻¹·F·P:

            x ← x + Jᴴ·L⁻¹·(z - F·x)
            P ← P - Jᴴ·J

        Of the residual's covariance only the diagonal is kept.
        """
        lower = torch.linalg.cholesky_ex(forecast.covariance + torch.diag_embed(noise)).L
        identity = torch.eye(values.shape[1], dtype=lower.dtype, device=lower.device)
        whitening = torch.linalg.solve_triangular(lower, identity, upper=False)
        innovation = whitening @ (values - forecast.mean)[..., None]
        with_gains = whitening @ forecast.with_gains
        with_rest = whitening @ forecast.with_rest
        explained = torch.view_as_real(with_rest).square().sum(1).sum(2)
        rest_error = self.rest_error - explained.view_as(self.rest_error)
        return self._replace(
            gains=self.gains + (innovation.mH @ with_gains)[:, 0].conj(),
            covariance=torch.baddbmm(self.covariance, with_gains.mH, with_gains, alpha=-1),
            rest=self.rest + (innovation.mH @ with_rest).view_as(self.rest).conj(),
            rest_error=rest_error.maximum(1e-3 * self.rest_error),
        )

    def with_learned_polarisation(self) -> "ChannelBelief":
        """With the covariance over the polarisations that the estimate shows.

        A path keeps most of its polarisation, so a UE hears the gNB's two almost alike.
        What the estimate does not know counts as unpolarised.
        """
        mean = self.mean
        covariance = mean @ mean.mH
        unknown = self.error + TUNING.unpolarised_share * energy(mean, 2)
        diagonal = covariance.diagonal(dim1=1, dim2=2)
        diagonal += unknown[:, None] / self.polarisations
        return self._replace(polarisation=covariance / diagonal.real.mean(1)[:, None, None])

    def with_learned_rest(self, shape: tuple[int, int], heard: Tensor) -> "ChannelBelief":
        """After a step of MacKay's rule on the residual's variances γ, for the UEs `heard` [B].

            γ ← γ · (|r|² / (γ - error))^rate

        The ratio is the estimate's power over the power that it should have. One coefficient says
        little, so both powers are pooled: over a coefficient's neighbours, over its tap, and over
        its beam. `shape` has the numbers of beams and taps.
        """
        found = abs2(self.rest).sum(1).unflatten(1, shape)
        expected = (self.rest_power - self.rest_error).clamp(min=0).sum(1).unflatten(1, shape)
        # This keeps the ratio at one where nothing was measured.
        damping = 1e-3 * self.rest_power.view_as(found) + 1e-12

        def log_ratio(pool: Callable[[Tensor], Tensor]) -> Tensor:
            return (pool(found + damping) / pool(expected + damping)).log()

        of_neighbours = log_ratio(lambda power: _with_neighbours(power, (0.5, 0.25)))
        of_tap = log_ratio(lambda power: _with_neighbours(power.sum(1, keepdim=True), (0.5,)))
        of_beam = log_ratio(lambda power: power.sum(2, keepdim=True))
        step = TUNING.learning_rate * (2 * of_neighbours + of_tap + of_beam)
        step = step.clamp(-0.5, 0.5) * heard[:, None, None]
        power = self.rest_power * step.exp().view_as(self.rest_power)
        power = power.clamp(TUNING.least_residual_power / power.shape[2], 1)
        return self._replace(rest_power=power, rest_error=self.rest_error * power / self.rest_power)


def unpolarised(users: int, polarisations: int, device: torch.device) -> Tensor:
    """The `polarisation` [B, Q, Q] of UEs that hear the polarisations independently."""
    return torch.eye(polarisations, dtype=torch.complex64, device=device).repeat(users, 1, 1)


def _over_polarisations(polarisation: Tensor, powers: Tensor) -> Tensor:
    """The Kronecker product [B, Q·K, Q·K] of `polarisation` [B, Q, Q] and diag(`powers` [B, K])."""
    blocks = torch.diag_embed(polarisation[..., None] * powers[:, None, None])
    return blocks.transpose(2, 3).flatten(3, 4).flatten(1, 2)


def _with_neighbours(power: Tensor, weights: tuple[float, ...]) -> Tensor:
    """Each tap of `power` [..., L] plus its neighbours, with a weight for each distance."""
    pooled = power.clone()
    for distance, weight in enumerate(weights, 1):
        pooled[..., distance:].add_(power[..., :-distance], alpha=weight)
        pooled[..., :-distance].add_(power[..., distance:], alpha=weight)
    return pooled
