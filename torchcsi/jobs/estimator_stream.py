"""Runs any registered estimator on the slots of some users, a few slots at a time."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcsi.channels.multipath import delay_ramp, delayed, response_to_taps
from torchcsi.estimators.auto import Auto, Diagnosis
from torchcsi.estimators.base import Estimate, combine
from torchcsi.estimators.recursive import estimate_slots
from torchcsi.estimators.timing import delay_offset
from torchcsi.sensing.operator import Operators, slot_operator
from torchcsi.tensors import energy

# An estimate that leaves less than this share of the received power unexplained (-14 dB) shows that
# the channel lies within the taps, so no delay offset is searched for.
_UNEXPLAINED = 0.04


class EstimatorStream:
    """An estimator with its state, for one group of users.

    An estimator that models only taps 0..L-1 cannot see a channel that is early or late. Such a
    channel is moved into the taps, estimated there, and moved back.

    Args:
        whole_band: whether the estimator models all delays, so that nothing need be moved.
        prior: the users' powers from the uplink, for an estimator that takes them.

    Attributes:
        offsets: [user · antenna], by how many samples each channel is late. The first slots decide.
        diagnosis: what `Auto` found of each channel in the last call; None for other estimators.
    """

    def __init__(self, estimator: Any, whole_band: bool, prior: Tensor | None) -> None:
        self.offsets: Tensor | None = None
        self.diagnosis: Diagnosis | None = None
        self._estimator = estimator
        self._whole_band = whole_band
        self._prior = prior
        self._state: Any = None

    def estimate(self, y: Tensor, theta: Operators) -> Estimate:
        """The estimates [user · antenna, slot] of the next slots.

        Args:
            y: the received pilots, [user, receive antenna, slot, pilot].
            theta: the operator Θ from taps to received pilots, or one per slot.
        """
        if isinstance(self._estimator, Auto):
            return self._diagnosed(y, theta)
        channels = y.flatten(0, 1)  # the estimators take a user's antennas as consecutive rows
        if self.offsets is None:
            estimate = self._run_estimator(channels, theta)
            self.offsets = self._find_offsets(channels, theta, estimate)
            if not self.offsets.any():
                return estimate
            self._state = None  # these slots are estimated again, now with the offsets
        if self.offsets.any():
            return self._run_with_offsets(channels, theta, self.offsets)
        return self._run_estimator(channels, theta)

    def _diagnosed(self, y: Tensor, theta: Operators) -> Estimate:
        estimate, diagnosis = self._estimator.diagnose(y, theta)
        self.diagnosis = Diagnosis(*(field.flatten() for field in diagnosis))
        return combine([estimate], lambda fields: fields[0].flatten(0, 1))

    def _run_estimator(self, y: Tensor, theta: Operators) -> Estimate:
        if not hasattr(self._estimator, "step"):
            return self._estimator(y, theta)
        step = self._estimator.step
        if self._prior is not None:
            step = partial(step, powers=self._prior)
        estimate, self._state = estimate_slots(step, y, theta, self._state)
        return estimate

    def _run_with_offsets(self, y: Tensor, theta: Operators, offsets: Tensor) -> Estimate:
        """Takes the delay `offsets` off the pilots, estimates, and puts them back on."""
        operators = [slot_operator(theta, slot) for slot in range(y.shape[1])]
        size = operators[0].num_subcarriers
        subcarriers = torch.stack([operator.pilots.subcarriers for operator in operators])
        earlier = delay_ramp(-offsets[:, None], subcarriers.to(y.device), size, y.dtype)
        estimate = self._run_estimator(y * earlier, theta)
        response = delayed(estimate.frequency_response(size), offsets[:, None, None])
        taps = response_to_taps(response, operators[0].num_taps)
        return replace(estimate, channel=taps, response=response)

    def _find_offsets(self, y: Tensor, theta: Operators, estimate: Estimate) -> Tensor:
        """How late each channel is. One that its taps already explain well is not searched."""
        offsets = torch.zeros_like(y[:, 0, 0].real)
        if self._whole_band:
            return offsets
        suspect = torch.ones_like(offsets, dtype=torch.bool)
        if estimate.noise_var is not None:
            received_power = energy(y).mean(1) / y.shape[2]
            suspect = estimate.noise_var.mean(1) >= _UNEXPLAINED * received_power
        if suspect.any():
            offsets[suspect] = delay_offset(y[suspect], theta)
        return offsets
