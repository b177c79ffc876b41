"""The station's Kalman filter for each user's channel.

The channel is the sum of two parts. The first lies in the span of its covariance's leading
eigenvectors, has a full error covariance, and follows a second-order autoregression on each vector.
The second has an independent error in every beam and tap. It takes what the first cannot,
and learns its own variances, so that a wrong or missing prior is not final.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.estimators.offgrid.grid import spread_delays
from torchcsi.tensors import abs2, complex_normal

_LOAD = 2e-4  # on the correlation at lag zero, without which the recursion is too sure of itself
_LEAST_REST = 2e-3  # the second part's least power on a polarisation, from which it can regrow

LEARNING_RATE = 0.2  # the exponent of each pool in MacKay's rule; `scripts/fit_loop.py` fits it


class Belief(NamedTuple):
    """Of B users, with Q polarisations, and K vectors of C coefficients on each.

    Attributes:
        basis: [B, K, C], of unit norm; `overlap` [B, K, K] is its Gram matrix.
        strengths: [B, K], the power on each vector.
        measured: [B, 3, K], the correlation at lags 0, 1 and 2 of the share of that power whose
            paths have a Doppler of their own. The remainder has Jakes' spectrum up to `doppler`.
        gains: [B, 2·Q·K], on the vectors in this slot and then in the last.
        covariance: [B, 2·Q·K, 2·Q·K], of their error.
        rest: [B, Q, C], the second part.
        rest_error: [B, Q, C], its error's variance.
        rest_power: [B, 1, C], its own variance.
        doppler: [B], in radians a slot.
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

    @classmethod
    def prior(
        cls, modes: tuple[Tensor, Tensor, Tensor], rest_power: Tensor, doppler: Tensor, panels: int
    ) -> "Belief":
        """Before any report, for `modes` = (basis, strengths, measured) on so many panels."""
        basis, strengths, measured = modes
        lagged = strengths * _correlations(measured, doppler)[0].to(basis.dtype)
        own, lagged = (torch.diag_embed(x.repeat(1, panels)) for x in (strengths, lagged))
        covariance = torch.cat([torch.cat(x, 2) for x in ((own, lagged), (lagged.mH, own))], 1)
        gains, error = covariance.new_zeros(covariance.shape[:2]), rest_power.repeat(1, panels, 1)
        first = (basis, basis @ basis.mH, strengths, measured, gains, covariance)
        return cls(*first, torch.zeros_like(error, dtype=basis.dtype), error, rest_power, doppler)

    @property
    def mean(self) -> Tensor:
        """The channel's coefficients [B, Q, C]."""
        return (
            self.gains.view(len(self.gains), 2, self.rest.shape[1], -1)[:, 0] @ self.basis
            + self.rest
        )

    @property
    def error(self) -> Tensor:
        """[B]: the energy by which it expects to be off."""
        (users, panels, _), size = self.rest.shape, self.basis.shape[1]
        blocks = self.covariance.view(users, 2 * panels, size, 2 * panels, size)
        now = blocks.diagonal(dim1=1, dim2=3)[..., :panels].sum(3)
        return (now * self.overlap).real.sum((1, 2)) + self.rest_error.sum((1, 2))

    def draw_errors(self, groups: int, count: int, generator: torch.Generator) -> Tensor:
        """[groups, count, Q, C], each as likely as the sum of the true errors of a group."""
        (users, panels, size), half = self.rest.shape, self.gains.shape[1] // 2
        now = self.covariance[:, :half, :half].clone()
        diagonal = now.diagonal(dim1=1, dim2=2)
        diagonal += 1e-4 * diagonal.real.amax(1, keepdim=True)
        root = torch.linalg.cholesky_ex(now).L
        gains = (complex_normal((users, count, half), generator) @ root.mT).nan_to_num(0, 0, 0)
        gains = gains.view(groups, -1, count * panels, half // panels).transpose(1, 2).flatten(2)
        spread = self.rest_error.view(groups, -1, panels, size).sum(1, keepdim=True).sqrt()
        rest = complex_normal((count, panels, size), generator) * spread
        return (gains @ self.basis.reshape(groups, -1, size)).view_as(rest) + rest

    def predicted(self) -> "Belief":
        """One slot later."""
        panels, (one, two) = self.rest.shape[1], _correlations(self.measured, self.doppler)
        second = (two - one.square()) / (1 - abs2(one))
        first = one - second * one.conj()
        fresh = (1 - first * one.conj() - second * two.conj()).real.float() * self.strengths
        first, second = (x.to(self.gains.dtype).repeat(1, panels) for x in (first, second))

        def advanced(x: Tensor) -> Tensor:
            """This slot's half of [B, 2·Q·K, ·], a slot later."""
            now, last = x.chunk(2, 1)
            return (now * first[..., None]).addcmul_(last, second[..., None])

        rows, half = advanced(self.covariance), first.shape[1]
        covariance = torch.empty_like(self.covariance)
        now = advanced(rows.mH.contiguous())
        covariance[:, :half, :half] = now.mH.contiguous().lerp_(now, 0.5)  # or rounding builds up
        covariance[:, :half, half:] = rows[..., :half]
        covariance[:, half:, :half] = rows[..., :half].mH
        covariance[:, half:, half:] = self.covariance[:, :half, :half]
        covariance.diagonal(dim1=1, dim2=2)[:, :half] += fresh.repeat(1, panels)
        # A first-order recursion must forget faster than one slot's correlation says.
        jakes = torch.special.bessel_j0(self.doppler) / (1 + _LOAD)
        kept = jakes.clamp(min=0)[:, None, None] ** 3
        error = kept.square() * self.rest_error + (1 - kept.square()) * self.rest_power
        gains = torch.cat([advanced(self.gains[..., None])[..., 0], self.gains[:, :half]], 1)
        return self._replace(
            gains=gains, covariance=covariance, rest=kept * self.rest, rest_error=error
        )

    def looking_through(self, functionals: Tensor) -> "Expected":
        """For V values that take `functionals` [B, V, Q, C] of the coefficients."""
        dense = (functionals.flatten(1, 2) @ self.basis.mT).view(*functionals.shape[:2], -1)
        rows, half = functionals.flatten(2), dense.shape[2]
        with_gains = dense @ self.covariance[:, :half]
        with_rest = rows * self.rest_error.flatten(1)[:, None].to(rows.dtype)
        covariance = with_gains[..., :half] @ dense.mH + with_rest @ rows.mH
        mean = self.gains[:, None, :half] @ dense.mT + self.rest.flatten(1)[:, None] @ rows.mT
        return Expected(mean[:, 0], covariance, with_gains, with_rest)

    def updated(self, expected: "Expected", values: Tensor, noise: Tensor) -> "Belief":
        """After `values` [B, V] were measured with a `noise` [B, V]."""
        lower = torch.linalg.cholesky_ex(expected.covariance + torch.diag_embed(noise)).L
        whiten = torch.linalg.solve_triangular(
            lower, torch.eye(len(lower[0]), dtype=lower.dtype), upper=False
        )
        news = (whiten @ (values - expected.mean)[..., None]).mH
        dense, rest = whiten @ expected.with_gains, whiten @ expected.with_rest
        learned = torch.view_as_real(rest).square().sum(1).sum(2)
        error = self.rest_error - learned.view_as(self.rest_error)
        return self._replace(
            gains=self.gains + (news @ dense)[:, 0].conj(),
            covariance=torch.baddbmm(self.covariance, dense.mH, dense, alpha=-1),
            rest=self.rest + (news @ rest).view_as(self.rest).conj(),
            rest_error=error.maximum(1e-3 * self.rest_error),
        )

    def with_learned_rest(self, shape: tuple[int, int], heard: Tensor) -> "Belief":
        """With a step of MacKay's rule on the second part's variances, for the users `heard` [B].

        The rule is pooled over each beam, each tap, and each coefficient's neighbours.
        """
        found, expected = (
            x.sum(1).unflatten(1, shape)
            for x in (abs2(self.rest), (self.rest_power - self.rest_error).clamp(min=0))
        )
        prior = 1e-3 * self.rest_power.view_as(found) + 1e-12

        def log_ratio(pool: Callable[[Tensor], Tensor]) -> Tensor:
            return (pool(found + prior) / pool(expected + prior)).log()

        change = log_ratio(lambda x: spread_delays(x, 0.5, 0.25)) * 2
        change = change + log_ratio(lambda x: spread_delays(x.sum(1, keepdim=True), 0.5))
        change = change + log_ratio(lambda x: x.sum(2, keepdim=True))
        factor = (
            ((LEARNING_RATE * change).clamp(-0.5, 0.5) * heard[:, None, None])
            .exp()
            .view_as(self.rest_power)
        )
        power = (self.rest_power * factor).clamp(_LEAST_REST / self.rest_power.shape[2], 1)
        return self._replace(rest_power=power, rest_error=self.rest_error * power / self.rest_power)


class Expected(NamedTuple):
    """The mean [B, V] expected of V values, and their covariance, also with the two parts."""

    mean: Tensor
    covariance: Tensor
    with_gains: Tensor
    with_rest: Tensor


def _correlations(measured: Tensor, doppler: Tensor) -> tuple[Tensor, ...]:
    """Each vector's [B, K] at lags of one and two slots, in double precision."""
    jakes = torch.special.bessel_j0(doppler.double()[:, None] * torch.arange(1, 3))[..., None]
    return ((measured[:, 1:] + (1 - measured[:, :1]) * jakes) / (1 + _LOAD)).unbind(1)
