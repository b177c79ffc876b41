"""The interface to the Gaussian model y ~ CN(0, C), with C = K ∘ Φ·diag(γ)·Φᴴ + σ²I.

`exact` and `iterative` implement it, and `filter.posterior_for` chooses among them. A posterior
belongs to one history's pilots, and serves any batch of UEs in turn:

    posterior.assume(power, noise, live)    # γ and σ²
    posterior.factor(kernel)                # K; it may be called again with another one
    alpha = posterior.solve(y)              # C⁻¹y
    gains = posterior.gains(alpha)          # the LMMSE estimate of the newest slot
"""

import copy
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.multipath import delay_ramp
from torchcsi.estimators.offgrid.atoms import Atoms
from torchcsi.estimators.offgrid.history import History
from torchcsi.sensing.implicit import implicit_step
from torchcsi.tensors import energy


class Likelihood(NamedTuple):
    """How well the model explains y, summed over a UE's R antennas.

    Attributes:
        cost: [B], the negative log likelihood yᴴC⁻¹y + log det C, up to a constant.
        misfit: [B], its first term. Where the model is right, that is one per received value.
    """

    cost: Tensor
    misfit: Tensor


class Evidence(NamedTuple):
    """The two terms of the log likelihood's gradient, per UE antenna and with α = C⁻¹y.

    The gradient by a power γ_a is `found` - `expected`, and that by σ² is `found_noise` -
    `expected_noise`. Where the model is right, each pair is equal on average.

    Attributes:
        found: [B, A, D], |φ_aᴴα|².
        expected: [B, A, D], φ_aᴴC⁻¹φ_a.
        found_noise: [B], ‖α‖².
        expected_noise: [B], tr C⁻¹.
        pilots: [B], how many pilots count.
    """

    found: Tensor
    expected: Tensor
    found_noise: Tensor
    expected_noise: Tensor
    pilots: Tensor

    def load(self, noise: Tensor) -> Tensor:
        """The fit's degrees of freedom [B] as a share of the pilots, under the noise σ² [B]."""
        return 1 - noise * self.expected_noise / self.pilots.clamp(min=1)


class Posterior(ABC):
    """C for the pilots of a history, under the γ, σ² and K that it was last given.

    Attributes:
        order: [n], the history's pilots in the order in which y and α are laid out here.
        slot: [n], each pilot's slot in that order; `subcarriers` and `symbols` likewise.
        power: γ [B, A, D].
        noise: σ² [B].
        live: [B, S], the slots that count.
        kernel: K [B, S, S].
    """

    power: Tensor
    noise: Tensor
    live: Tensor
    kernel: Tensor

    def __init__(self, history: History, atoms: Atoms, order: Tensor) -> None:
        self.atoms = atoms
        self.grid = atoms.grid
        self.num_slots = history.num_slots
        self.order = order
        self.slot = history.slot[order]
        self.subcarriers = history.subcarriers[order]
        self.symbols = history.symbols[order]

    def assume(self, power: Tensor, noise: Tensor, live: Tensor) -> None:
        """Take γ [B, A, D], σ² [B] and the slots [B, S] that count. `factor` must follow."""
        self.power = power
        self.noise = noise
        self.live = live

    @abstractmethod
    def factor(self, kernel: Tensor) -> None:
        """Take K [B, S, S], and prepare to solve with C."""

    @abstractmethod
    def solve(self, y: Tensor) -> Tensor:
        """α = C⁻¹y for y [B, any, n]."""

    @abstractmethod
    def likelihood(self, y: Tensor) -> Likelihood:
        """How well the model explains y [B, R, n]."""

    @abstractmethod
    def gains(self, alpha: Tensor) -> Tensor:
        """The mean [B, R, Q, A, D] of the atoms' gains in the newest slot, from α [B, R, n]."""

    @abstractmethod
    def evidence(self, alpha: Tensor) -> Evidence:
        """The terms of the log likelihood's gradient by γ and by σ², from α [B, R, n]."""

    @abstractmethod
    def newton_step(self, alpha: Tensor, kernel_slope: Tensor) -> Tensor:
        """Newton's step [B] in a parameter of K, towards its maximum likelihood.

        `kernel_slope` [B, S, S] is K's derivative by that parameter, and is zero on its diagonal.
        With C' the derivative of C, the log likelihood's gradient is αᴴC'α - R·tr(C⁻¹C').
        """

    @abstractmethod
    def on_newest_slot(self, alpha: Tensor) -> Tensor:
        """α [B, R, n] times each slot's correlation with the newest, on the rows of `atoms`."""

    def assume_one_slot(self, power: Tensor, noise: Tensor) -> None:
        """`assume` and `factor`, for a history of one slot."""
        ones = torch.ones_like(noise.detach())
        self.assume(power, noise, ones.bool()[:, None])
        self.factor(ones[:, None, None])

    def reassume(self, power: Tensor, noise: Tensor) -> None:
        """`assume` and `factor` with other γ and σ², but the same slots and the same K."""
        self.assume(power, noise, self.live)
        self.factor(self.kernel)

    def rescale(self, factor: Tensor) -> None:
        """`reassume` with γ and σ² both `factor` [B] times as large."""
        self.reassume(self.power * factor[:, None, None], self.noise * factor)

    def solve_with_gradient(self, y: Tensor) -> Tensor:
        """`solve` for one slot. The gradient is implicit: one more solve with the same factor."""
        if not torch.is_grad_enabled():
            return self.solve(y)
        solve = copy.copy(self).solve  # which keeps this factor, whatever is assumed later
        with torch.no_grad():
            alpha = solve(y)
        gains = self.atoms.correlate(alpha, self.power.shape[2]) * self.power[:, None, None]
        residual = y - self.atoms.receive(gains) - self.noise[:, None, None] * alpha
        return alpha + implicit_step(residual, solve)

    def kernel_root(self) -> Tensor:
        """W [B, S, S] with W·Wᵀ = K. Its columns are the channel's independent modes in time."""
        values, vectors = torch.linalg.eigh(self.kernel)
        return vectors * values.clamp(min=0).sqrt()[:, None]

    def among_live(self, kernel: Tensor) -> Tensor:
        """`kernel` [B, S, S] with zeros for the slots that do not count."""
        return kernel * (self.live[:, :, None] & self.live[:, None])

    def evidence_of_live_slots(
        self, alpha: Tensor, *, found: Tensor, expected: Tensor, trace: Tensor
    ) -> Evidence:
        """The atoms' terms with those of the noise, given the `trace` [B] of the whole C⁻¹.

        The pilots of a slot that does not count are taken for noise alone, and each has added 1/σ²
        to that trace.
        """
        pilots = self.live[:, self.slot].sum(1)
        trace = trace - (len(self.slot) - pilots) / self.noise
        found_noise = energy(alpha, 2) / alpha.shape[1]
        return Evidence(found, expected, found_noise, trace.clamp(min=1e-3), pilots)

    def made_earlier(self, y: Tensor, taps: Tensor) -> Tensor:
        """What y [B, R, n] would be if each UE's channel came `taps` [B] earlier."""
        ramp = delay_ramp(-taps, self.subcarriers, self.grid.num_subcarriers, y.dtype)
        return y * ramp[:, None]
