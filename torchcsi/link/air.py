"""One draw of the conditions: what UEs hear of the downlink, and what the gNB hears of them.

Noise and timing errors are addressed by slot, so a scheme meets the same ones whatever other
schemes run beside it. All draws are made on the CPU, and do not depend on the device.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchcsi.channels.scenario import Scenario
from torchcsi.channels.source import Channels
from torchcsi.checks import require
from torchcsi.estimators.csi_rs import interpolated
from torchcsi.link.cell_pilots import CellPilots, StreamingEstimator
from torchcsi.link.conditions import Conditions
from torchcsi.link.signals import BeamformedCsiRs, ReceivedPilots, ReceivedPorts, Sounding
from torchcsi.sensing.operator import PilotOperator
from torchcsi.sensing.pilots import Pilots
from torchcsi.tensors import complex_normal, phasors, uniform

SOUNDING_COMB = 4  # subcarriers from one tone of the SRS to the next
BEAMFORMED_DENSITY = 0.5  # resource elements per port and PRB

# Each kind of draw has its own stream of random numbers.
_LOSSES = 1
_CSI_RS_NOISE = 2
_SCHEME = 3
_SOUNDING_NOISE = 4
_PILOT_NOISE = 5
_TIMING = 6


class Air:
    """The radio link between a gNB and B UEs with R antennas each, over T slots.

    Args:
        channels: the responses [B, T, R, M ports, N subcarriers] at unit mean power, with the
            uplink if a scheme needs soundings.
        scenario: the band that they lie on.
        subcarrier_spacing: in Hz.
        rng: gives the generator at an address of whole numbers.
        cell_pilots: those that the cell sends in place of CSI-RS, if any.

    Attributes:
        snr_db: [B], each UE's.
    """

    def __init__(
        self,
        channels: Channels,
        scenario: Scenario,
        conditions: Conditions,
        subcarrier_spacing: float,
        rng: Callable[..., torch.Generator],
        cell_pilots: CellPilots | None = None,
    ) -> None:
        self.cell_pilots = cell_pilots
        self.scenario = scenario
        self.conditions = conditions
        self.device = channels.values.device
        self.num_ues = channels.values.shape[0]
        self.num_slots = channels.values.shape[1]
        self._channels = channels
        self._subcarrier_spacing = subcarrier_spacing
        self._rng = rng
        if channels.sinr_db is None:
            snr_db = torch.full((self.num_ues,), conditions.snr, dtype=torch.float64)
        else:
            snr_db = channels.sinr_db.double()
        self.snr_db = snr_db.to(self.device)
        self._noise_var = (10 ** (-self.snr_db / 10)).float()

    def scheme_generator(self) -> torch.Generator:
        """For a scheme's own random choices. Every scheme gets the same sequence."""
        return self._rng(_SCHEME)

    @cached_property
    def lost(self) -> Tensor:
        """[T, B]: whether a report that is measured in a slot fails to arrive."""
        draws = uniform((self.num_slots, self.num_ues), self._rng(_LOSSES))
        return (draws < self.conditions.loss).to(self.device)

    @cached_property
    def ue_estimates(self) -> Tensor:
        """[B, T, R, M, N]: the channels as the UEs estimate them from each slot's CSI-RS."""
        if self.scenario.holds_directions:
            return self._downlink
        if self.cell_pilots is not None:
            return self._estimates_from(self.cell_pilots)
        # The estimator takes each receive antenna as a channel of its own.
        antennas = self.scenario.user_antennas
        response = self._downlink.transpose(1, 2).flatten(0, 1)
        noise_var = self._noise_var.repeat_interleave(antennas)
        noise = complex_normal(response.shape, self._rng(_CSI_RS_NOISE)).to(self.device)
        estimate = response + noise * noise_var.sqrt()[:, None, None, None]
        if self.conditions.user_channel == "csi-rs":
            estimate = interpolated(
                estimate,
                self.scenario.values_a_block,
                noise_var[:, None].expand(-1, self.num_slots),
                self.conditions.csi_rs_density,
            )
        estimate = estimate * _has_signal(response)
        return estimate.unflatten(0, (self.num_ues, antennas)).transpose(1, 2)

    def receive_pilots(self, slot: int, pilots: Pilots) -> ReceivedPilots:
        """y[p] = Σ_m c[p, m]·H[m, k_p] + noise, on each antenna of each UE.

        A pilot may have the power of M ports, as the CSI-RS of all ports on one PRB has. Stronger
        pilots are refused, since they would win by their power.
        """
        ports = self.scenario.num_antennas
        power = float(pilots.symbols.abs().square().sum(1).mean())
        require(
            power <= 1.01 * ports,  # the hundredth is for rounding
            f"pilots may have a mean Σ|symbol|² of {ports}, one per port; these have {power:.3g}",
        )
        heard = PilotOperator(pilots, num_taps=1).sample(self._downlink[:, slot])
        noisy = self._with_noise(heard, ports * self._noise_var, slot)
        return ReceivedPilots(noisy * _has_signal(self._downlink[:, slot])[..., 0], pilots)

    def receive_ports(self, slot: int, csi_rs: BeamformedCsiRs) -> ReceivedPorts:
        """Each port's gain in each PRB."""
        response = self._downlink[:, slot]
        size = response.shape[-1]
        by_subcarrier = torch.einsum("brmn,bkmn->brkn", response, csi_rs.ports.conj())
        by_subcarrier = by_subcarrier / (self.scenario.num_antennas * size)
        prbs = by_subcarrier.split(self.scenario.values_a_block, -1)
        gains = torch.stack([prb.sum(-1) for prb in prbs], -1)
        # A port has the gain of M antennas, and its noise is averaged over its resource elements.
        elements = BEAMFORMED_DENSITY * self.scenario.blocks
        noise_var = self._noise_var / (self.scenario.num_antennas * elements * len(prbs))
        noisy = self._with_noise(gains.flatten(2), noise_var, slot)
        return ReceivedPorts(noisy.view_as(gains), self.snr_db)

    def sounding(self, slot: int) -> Sounding:
        """The SRS of this slot, as the gNB hears it."""
        return Sounding(
            self._soundings[:, slot], self._sounding_subcarriers, self.conditions.carrier_ratio
        )

    def _estimates_from(self, cell_pilots: CellPilots) -> Tensor:
        scenario = self.scenario
        estimator = StreamingEstimator(scenario.array, scenario.user_antennas, scenario.num_taps)
        slots = cell_pilots.slots(self.scheme_generator())
        estimates = []
        for slot in range(self.num_slots):
            pilots = next(slots)
            estimate = estimator.step(self.receive_pilots(slot, pilots).values, pilots)
            estimates.append(estimate * _has_signal(self._downlink[:, slot]))
        return torch.stack(estimates, 1)

    @cached_property
    def _downlink(self) -> Tensor:
        """[B, T, R, M, N] as the UEs see it: a timing error τ multiplies H(f) by exp(-j2πfτ)."""
        response = self._channels.values
        conditions = self.conditions
        if not (conditions.timing_jitter or conditions.timing_offset):
            return response
        generator = self._rng(_TIMING)
        offset_ns = conditions.timing_offset * (2 * uniform((self.num_ues, 1), generator) - 1)
        normal = torch.randn(self.num_ues, self.num_slots, generator=generator, dtype=torch.float64)
        error_seconds = 1e-9 * (offset_ns + conditions.timing_jitter * normal)

        size = response.shape[-1]
        # A file may hold one value per PRB, and then its values are 12 subcarriers apart.
        step_hz = self._subcarrier_spacing * self.scenario.spacing
        frequencies = step_hz * (torch.arange(size) - size // 2)
        ramp = phasors(error_seconds[..., None] * frequencies, response.dtype)
        return response * ramp.to(self.device)[:, :, None, None]

    @cached_property
    def _sounding_subcarriers(self) -> Tensor:
        step = max(1, SOUNDING_COMB // self.scenario.spacing)
        return torch.arange(0, self.scenario.num_subcarriers, step, device=self.device)

    @cached_property
    def _soundings(self) -> Tensor:
        """[B, T, 1, M, tones]: a UE sounds from its first antenna."""
        assert self._channels.uplink is not None
        uplink = self._channels.uplink[:, :, :1].to(self.device)
        sent = uplink[..., self._sounding_subcarriers]
        noise = complex_normal(sent.shape, self._rng(_SOUNDING_NOISE, 0)).to(self.device)
        heard = sent + noise * 10 ** (-self.conditions.sounding_snr / 20)
        return heard * _has_signal(uplink)

    def _with_noise(self, values: Tensor, noise_var: Tensor, slot: int) -> Tensor:
        """`values` [B, R, n] plus noise of each UE's variance [B]."""
        noise = complex_normal(values.shape, self._rng(_PILOT_NOISE, slot)).to(self.device)
        return values + noise * noise_var.sqrt()[:, None, None]


def _has_signal(response: Tensor) -> Tensor:
    """[..., 1, 1] for [..., M, N]. A file's slot of zeros was not measured, and gets no noise."""
    return response.flatten(-2).any(-1)[..., None, None]
