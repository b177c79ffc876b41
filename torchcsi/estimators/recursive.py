"""The plumbing of estimators that carry a state from slot to slot."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchcsi.estimators.base import Estimate, combine, count_slots, unflatten
from torchcsi.sensing.operator import Operators, PilotOperator, slot_operator

State = TypeVar("State")

_CHUNK_ENTRIES = 2**19  # taps of the users run at once; more leave the cache


class RecursiveEstimator(ABC, Generic[State]):
    """Runs `step` over the slots of a batch."""

    @abstractmethod
    def step(
        self, y: Tensor, theta: PilotOperator, state: State | None = None
    ) -> tuple[Estimate, State]:
        """One slot `y` [B users, P] in; the estimate and the next state out."""

    def __call__(self, y: Tensor, theta: Operators) -> Estimate:
        """Estimate each slot of `y` [..., T slots, P] from it and those before, from cold."""
        count_slots(y, theta)
        step = self.chunk_rows(y, slot_operator(theta, 0))
        chunks = [
            estimate_slots(self.step, part, theta)[0]
            for part in y.reshape(-1, *y.shape[-2:]).split(step)
        ]
        joined = chunks[0] if len(chunks) == 1 else combine(chunks, torch.cat)  # saves a copy
        return unflatten(joined, y.shape[:-2])

    def chunk_rows(self, y: Tensor, theta: PilotOperator) -> int:
        """How many of the channels of `y` [..., T, P] to run at once."""
        return max(1, _CHUNK_ENTRIES // (theta.num_antennas * theta.num_taps))


def estimate_slots(
    step: Callable[..., tuple[Estimate, State]],
    y: Tensor,
    theta: Operators,
    state: State | None = None,
) -> tuple[Estimate, State | None]:
    """Run `step` over the slots of `y` [B, T, P]; returns the estimates and the last state."""
    estimates = []
    for slot, received in enumerate(y.unbind(1)):
        estimate, state = step(received, slot_operator(theta, slot), state)
        estimates.append(estimate)
    return combine(estimates, lambda column: torch.stack(column, 1)), state
