"""A later slot that is fitted jointly with the last few: Wiener filtering over a sliding history.

This is the exact model of the package. It serves slots of few pilots, where one slot alone says
little, and slots that repeat their pilots. `JointSlot.fit` lists the steps.
"""

from dataclasses import dataclass

from torch import Tensor

from torchcsi.estimators.offgrid import powers
from torchcsi.estimators.offgrid.error import expected_error
from torchcsi.estimators.offgrid.exact import Exact
from torchcsi.estimators.offgrid.later_slot import LaterFit, LaterSlot, OffsetGuesses
from torchcsi.estimators.offgrid.motion import first_doppler, likelier_doppler, time_kernel
from torchcsi.estimators.offgrid.powers import Prior, where_users
from torchcsi.estimators.offsets import Offset, refined


@dataclass(frozen=True)
class JointSlotTuning:
    """Chosen by hand; no script fits them.

    Attributes:
        few_pilots: up to so many in the history, a slot takes two rounds of MacKay's update and
            not one. They are cheap then, and the powers still far off.
        newly_lit_rounds: the rounds in a slot whose pilots reach new angles.
    """

    few_pilots: int = 416
    newly_lit_rounds: int = 7


TUNING = JointSlotTuning()


class JointSlot(LaterSlot):
    """Its posterior is that of the whole history."""

    def fit(self) -> LaterFit:
        posterior = self.posterior
        history = self.history

        # 1. Factor the model of the earlier slots, and remove each slot's gain, phase and timing.
        guesses = self.guess_offset()
        if not isinstance(posterior, Exact):
            guesses = self.polished(guesses, self.last_estimate_at_pilots())
        prior = self.past_prior()
        posterior.assume(prior.power, prior.noise, history.live)
        doppler = self._factor_under_past_doppler(self._without(guesses.timed))
        y, offset = self._remove_offsets(guesses)

        # 2. Test whether this is still the same channel.
        live_pilots = history.live[:, history.slot].sum(1)
        surprised = self.is_surprised(posterior.likelihood(y).misfit, live_pilots)

        # 3. Learn the Doppler, then the powers and the noise.
        doppler = self._learn_doppler(y, doppler)
        prior = self._learn_powers(y, prior)

        # 4. Estimate the newest slot.
        alpha = posterior.solve(y)
        gains = posterior.gains(alpha)
        fit = self.slot_fit(
            gains=gains,
            error=expected_error(posterior),
            alpha=alpha,
            prior=prior,
            doppler=doppler,
            offset=offset,
            jitter=guesses.jitter,
        )
        return LaterFit(fit, self._as_history(y), surprised)

    def _factor_under_past_doppler(self, y: Tensor) -> Tensor:
        """Returns that Doppler [B]. A UE that has none yet gets its first from y."""
        doppler = self.past.doppler
        needs_first = (doppler == 0) & self._shows_motion()
        if needs_first.any():
            doppler = first_doppler(self.posterior, y).where(needs_first, doppler)
        self.posterior.factor(time_kernel(doppler, self.history.num_slots))
        return doppler

    def _shows_motion(self) -> Tensor:
        """[B]: who has two slots to compare. Nobody has if the newest lights new angles."""
        return (self.history.live.sum(1) > 1) & (not self.has_new_angles)

    def _remove_offsets(self, guesses: OffsetGuesses) -> tuple[Tensor, Offset]:
        """y as `_without` gives it but with no slot's offset, and the newest slot's offset."""
        posterior = self.posterior

        def cost(offset: Offset) -> Tensor:
            return posterior.likelihood(self._without(offset)).cost

        offset = (
            self.likelier_offset(guesses, cost) if guesses.timed.timing.any() else guesses.timed
        )
        y = self._without(offset)

        # To refine the offsets of all slots takes two solves for each, so it needs a factor of C.
        if not guesses.jitters.any() or not isinstance(posterior, Exact):
            return y, offset
        refined_y, rest = refined(
            y,
            posterior.solve,
            posterior.slot,
            posterior.subcarriers,
            self.grid.num_subcarriers,
            self.history.num_slots,
        )
        y = refined_y.where(guesses.jitters[:, None, None], y)
        return y, offset.followed_by(rest.where(guesses.jitters))

    def _without(self, offset: Offset) -> Tensor:
        """The history's y without the newest slot's `offset`, as the posterior takes it.

        That is in the posterior's order, and with the window's start at delay zero.
        """
        y = self.history_without(offset)[..., self.posterior.order]
        return self.posterior.made_earlier(y, self.past.start)

    def _as_history(self, y: Tensor) -> Tensor:
        """y [B, R, n] back in the history's order and timing."""
        reordered = y.new_empty(y.shape)
        reordered[..., self.posterior.order] = self.posterior.made_earlier(y, -self.past.start)
        return reordered

    def _learn_doppler(self, y: Tensor, doppler: Tensor) -> Tensor:
        posterior = self.posterior
        learns = self.heard & self._shows_motion()
        if learns.any():
            likelier = likelier_doppler(posterior, posterior.solve(y), doppler)
            doppler = likelier.where(learns, doppler)
            posterior.factor(time_kernel(doppler, self.history.num_slots))
        return doppler

    def _learn_powers(self, y: Tensor, prior: Prior) -> Prior:
        """A UE whose newest slot was lost keeps its `prior`."""
        rounds = 2 if self.history.num_pilots <= TUNING.few_pilots else 1
        learned = self.learner.learn(
            self.posterior,
            y,
            prior,
            self.inside,
            rule=powers.REFINING,
            rounds=TUNING.newly_lit_rounds if self.has_new_angles else rounds,
            learns_noise=self.known_noise is None,
        )
        if self.heard.all():
            return learned.prior
        prior = where_users(self.heard, learned.prior, prior)
        self.posterior.reassume(prior.power, prior.noise)
        return prior
