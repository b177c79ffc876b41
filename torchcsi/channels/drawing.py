"""`draw_channels`: the channels that `--channel` draws, as a tensor."""

from typing import Any

import torch

from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.scenario import model_scenario
from torchcsi.checks import require, require_memory, require_range
from torchcsi.options import records_of


def draw_channels(
    model: str,
    num_users: int,
    num_slots: int = 1,
    *,
    generator: torch.Generator,
    carrier_ratio: float | None = None,
    calibration_error: float = 0.0,
    **options: Any,
) -> Any:
    """Responses [B users, T slots, M antennas, N subcarriers] of unit mean power, on the CPU.

    With `user_antennas=R` they are [B, T, R, M, N].

    Args:
        model: "paper", or with the extra 'sionna' "uma", "umi", "cdl-a" to "cdl-e" or "tdl-a" to
            "tdl-e".
        carrier_ratio: for "uma" and "umi", return the pair (downlink, uplink), with the uplink at
            so many times the carrier frequency: the same rays with other phases.
        calibration_error: the rms in degrees of a phase on each of the uplink's ports.
        options: the flags for the band and the model, such as `array="2x8x2"`,
            `num_subcarriers=624`, `speed=0.83` in m/s or `slot_seconds=5e-3`.
    """
    scenario = model_scenario(model, *records_of((BandOptions, ModelOptions), options))
    require_range("num_users", num_users, 1)
    require_range("num_slots", num_slots, 1)
    ports, size = scenario.user_antennas * scenario.num_antennas, scenario.num_subcarriers
    require_memory("the channels", 8 * num_users * num_slots * ports * size)
    require(
        carrier_ratio is not None or not calibration_error, "calibration_error needs carrier_ratio"
    )
    if carrier_ratio is not None:
        scenario = scenario.with_uplink(carrier_ratio, calibration_error)
    channels = scenario.source.draw(0, num_users, num_slots, generator)
    response = channels.response(size) / scenario.source.power**0.5
    links = [
        x if "user_antennas" in options else x[:, :, 0]
        for x in (response, channels.uplink)
        if x is not None
    ]
    return links[0] if carrier_ratio is None else tuple(links)
