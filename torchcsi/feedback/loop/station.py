"""The gNB's side of the closed loop, as its user sees it: the calls, their checks and devices."""

import math

import torch
from torch import Tensor

from torchcsi.arguments import checks_arguments
from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.channels.multipath import response_to_taps
from torchcsi.checks import require, require_memory, require_range, require_sizes
from torchcsi.estimators.base import Estimate
from torchcsi.feedback.codec import are_bits
from torchcsi.feedback.loop.report import ReportFormat
from torchcsi.feedback.loop.space import BeamDelaySpace
from torchcsi.feedback.loop.state import LoopSizes, LoopState
from torchcsi.feedback.loop.tracker import GroupPilots, LoopTracker
from torchcsi.sensing.pilots import Pilots


@checks_arguments
class LoopStation:
    """The gNB of the closed loop. It learns a group's downlink channels from one-bit reports.

    In each slot, call `sound` if there is an uplink, then `pilots`, and then `step` with what
    `loop_report` made of those pilots. Each pilot is aimed so that every UE's predicted channel
    cancels in the air, so a sign says much about what is left. The station is told neither the
    noise nor the speed.

    A UE's gain and phase may change freely from slot to slot, and `loop_report` can remove its
    timing error. Its delays must lie between -8 samples and a tenth of N. The station finds an
    offset of up to four samples between uplink and downlink, and ignores an uplink that the
    reports refute.

    The station starts on the CPU, and moves to any other device on which it gets a tensor, a
    generator or a state. Each call's result is on the device of that call's input.

    Args:
        array: the panel, such as "2x8x2".
        num_subcarriers: N.
        num_users: the UEs that share every pilot.
        bits: the payload of a report.
        user_antennas: R antennas that each send a report. The users' axis becomes [users, R].
            Leave it at 1 for UEs that use an `AntennaCombiner`, which is better.
        num_groups: G groups with their own pilots. All tensors then have a first axis for them.

    Attributes:
        num_pilots: P, in each slot.
    """

    def __init__(
        self,
        array: AntennaArray | str,
        num_subcarriers: int,
        num_users: int = 4,
        bits: int = 62,
        *,
        user_antennas: int = 1,
        num_groups: int | None = None,
    ) -> None:
        array = as_array(array)
        groups = 1 if num_groups is None else num_groups
        require_sizes(num_subcarriers, array.num_ports, 1)
        require_range("num_subcarriers", num_subcarriers, 16)
        require_range("num_groups", groups, 1)
        require_range("user_antennas", user_antennas, 1)
        require_range("num_users", num_users, 1, 2 * array.num_ports // user_antennas)
        report_format = ReportFormat(bits)
        self.bits = bits
        self.num_pilots = report_format.num_pilots

        self._has_group_axis = num_groups is not None
        group_axis = [groups] if self._has_group_axis else []
        antenna_axis = [user_antennas] if user_antennas > 1 else []
        self._user_axes = (*group_axis, num_users, *antenna_axis)

        space = BeamDelaySpace(array, num_subcarriers)
        coefficients = math.prod(self._user_axes) * array.polarisations * space.num_coefficients
        require_memory("the station's filters", 8 * coefficients * bits)
        sizes = LoopSizes(
            rows=array.rows,
            columns=array.columns,
            polarisations=array.polarisations,
            num_subcarriers=num_subcarriers,
            num_groups=groups,
            num_users=num_users,
            user_antennas=user_antennas,
            bits=bits,
        )
        self._tracker = LoopTracker(LoopState.first(sizes, space), report_format, space)
        self._sent: GroupPilots | None = None

    @property
    def state(self) -> LoopState:
        """Between two slots, for `save_tracker_state`. Set it on a station of the same sizes."""
        return self._tracker.state.copy_to(self._device)

    @state.setter
    def state(self, state: LoopState) -> None:
        own = self._tracker.state
        require(
            isinstance(state, LoopState) and state.fits(own),
            f"this station needs the state of a loop with the sizes {own.sizes.tolist()}",
        )
        self._follow(state.sizes.device)
        self._tracker.state = state.copy_to(self._device)
        self._sent = None

    @torch.no_grad()
    def sound(self, uplink: Tensor, subcarriers: Tensor, carrier_ratio: float = 1.0) -> None:
        """Take in this slot's soundings.

        Args:
            uplink: [users, M ports, tones], with zeros for a UE that did not sound.
            subcarriers: [tones], at the downlink's spacing.
            carrier_ratio: the uplink's carrier frequency over the downlink's.
        """
        require(
            isinstance(uplink, Tensor) and uplink.shape[:-2] == self._user_axes,
            f"the uplink must be a tensor {[*self._user_axes]} + [ports, tones]",
        )
        self._follow(uplink.device)
        uplink = uplink.to(self._device).flatten(0, -3)
        self._tracker.take_soundings(uplink, subcarriers, carrier_ratio)

    @torch.no_grad()
    def pilots(self, *, generator: torch.Generator) -> Pilots | list[Pilots]:
        """This slot's pilots, or a list with each group's.

        A pilot's power Σ|symbol|² is M on average, apart from one pilot that is silent.
        """
        self._follow(generator.device)
        self._sent = self._tracker.choose_pilots(generator)
        by_group = []
        for symbols in self._sent.symbols.to(generator.device):
            subcarriers = self._sent.subcarriers.to(generator.device, copy=True)
            size = self._tracker.space.num_subcarriers
            by_group.append(Pilots(subcarriers, symbols.clone(), size))
        return by_group if self._has_group_axis else by_group[0]

    @torch.no_grad()
    def step(self, report: Tensor, lost: Tensor | None = None) -> Estimate:
        """Take in the reports of this slot's pilots.

        Args:
            report: [users, bits], zeros and ones.
            lost: [users], true where a report did not arrive. Its bits are then ignored.

        Returns:
            The estimate, whose `response` [users, M ports, N] has about unit power. Its phase and
            its timing are arbitrary, as no precoder depends on them.
        """
        require(self._sent is not None, "call pilots before each step")
        assert self._sent is not None
        require(
            are_bits(report, (*self._user_axes, self.bits)),
            f"report must be zeros and ones, {[*self._user_axes, self.bits]}",
        )
        self._follow(report.device)
        heard = self._heard(lost)
        sent = GroupPilots(*(part.to(self._device) for part in self._sent))
        self._sent = None
        found = self._tracker.take_reports(report.to(self._device).flatten(0, -2), heard, sent)

        space = self._tracker.space
        response = space.response(found.coefficients).unflatten(0, self._user_axes)
        response = response.to(report.device)
        error = (found.error * space.array.num_ports).view(self._user_axes)
        taps = response_to_taps(response, space.num_causal_taps)
        return Estimate(taps, error_var=error.to(report.device), response=response)

    @property
    def _device(self) -> torch.device:
        return self._tracker.space.device

    def _follow(self, device: torch.device) -> None:
        """Move to `device`, unless it is the CPU."""
        if device.type == "cpu":
            return
        device = torch.empty(0, device=device).device  # a generator's device may lack its index
        if device == self._device:
            return
        tracker = self._tracker
        space = BeamDelaySpace(tracker.space.array, tracker.space.num_subcarriers, device)
        self._tracker = LoopTracker(tracker.state.copy_to(device), tracker.format, space)

    def _heard(self, lost: Tensor | None) -> Tensor:
        """[B]: whose report arrived. `lost` may leave out the last of the users' axes."""
        heard = torch.ones(self._user_axes, dtype=torch.bool, device=self._device)
        if lost is not None:
            lost = torch.as_tensor(lost).to(self._device).bool()
            require(
                lost.ndim > 0 and lost.shape == heard.shape[: lost.ndim],
                f"lost must be {list(heard.shape)}",
            )
            heard[lost] = False
        return heard.flatten()
