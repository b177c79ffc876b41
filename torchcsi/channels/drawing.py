"""`draw_channels`: the channels that `--channel` draws, as a tensor."""

from dataclasses import replace
from typing import Any

import torch

from torchcsi.channels.markov import MarkovChannel
from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.scenario import model_scenario
from torchcsi.channels.sionna import SionnaSource
from torchcsi.channels.unused import check_model_options, model_kind
from torchcsi.checks import require, require_memory, require_range
from torchcsi.devices import choose_device
from torchcsi.options import checked, records_of
from torchcsi.unused import UnusedOptions


def draw_channels(
    model: str | MarkovChannel,
    num_users: int,
    num_slots: int = 1,
    *,
    generator: torch.Generator,
    carrier_ratio: float | None = None,
    calibration_error: float = 0.0,
    path_loss: bool = False,
    return_ues: bool = False,
    device: torch.device | str | None = None,
    **options: Any,
) -> Any:
    """Responses [B users, T slots, M antennas, N subcarriers] of unit mean power.

    With `user_antennas=R`, and for "dense-urban" and "imt2020", they are [B, T, R, M, N].

    Args:
        model: "paper", or with the extra 'sionna' a model of 3GPP TR 38.901. Those are the cells
            "uma", "umi", "rma" and "inh", the networks "dense-urban" and "imt2020", and the
            profiles "cdl-a" to "cdl-e" and "tdl-a" to "tdl-e".
        carrier_ratio: for a cell or a network, return the pair (downlink, uplink), with the uplink
            at so many times the carrier frequency. The option `uplink_model` says what they share.
        calibration_error: the rms in degrees of a phase on each of the uplink's ports.
        path_loss: for a cell or a network, keep each user's path gain in place of unit power.
        return_ues: for a cell or a network, also return a record of the users, last. Its tensors
            [B] are `speed` in m/s, `indoor`, `line_of_sight`, `path_gain_db` and `sinr_db`, the
            wideband SINR, which is None for a single cell.
        device: where the responses are computed and returned; by default the generator's.
        options: the flags for the band and the model, such as `array="2x8x2"`,
            `num_subcarriers=624`, `speed=0.83` in m/s or `slot_seconds=5e-3`.
    """
    band, settings = records_of((BandOptions, ModelOptions), options)
    num_users = checked("num_users", num_users, int)
    num_slots = checked("num_slots", num_slots, int)
    carrier_ratio = checked("carrier_ratio", carrier_ratio, float | None)
    calibration_error = checked("calibration_error", calibration_error, float)
    path_loss = checked("path_loss", path_loss, bool)
    return_ues = checked("return_ues", return_ues, bool)
    require(isinstance(model, str | MarkovChannel), f"model must be a name, not {model!r}")
    require(isinstance(generator, torch.Generator), "generator must be a torch.Generator")
    require_range("num_users", num_users, 1)
    require_range("num_slots", num_slots, 1)
    require(
        carrier_ratio is not None or not calibration_error, "calibration_error needs carrier_ratio"
    )
    scenario = model_scenario(model, band, settings)
    if isinstance(model, str):
        unused = UnusedOptions.of_records(band, settings)
        check_model_options(unused, {model_kind(model)})
        unused.unless(carrier_ratio is not None, "uplink_model", "it needs carrier_ratio")
    size = scenario.num_subcarriers
    ports = scenario.user_antennas * scenario.num_antennas
    require_memory("the channels", 8 * num_users * num_slots * ports * size)

    if carrier_ratio is not None:
        scenario = scenario.with_uplink(carrier_ratio, calibration_error)
    source = scenario.source
    if isinstance(source, SionnaSource):
        if return_ues:
            source.require_geometry("UEs to return")
        source = replace(source, path_loss=path_loss, report_delay=None)
    else:
        require(not (path_loss or return_ues), "path_loss and return_ues are for 3GPP cells")
    if not isinstance(device, torch.device):
        device = generator.device if device is None else choose_device(device)
    channels = source.draw(0, num_users, num_slots, generator, device)

    response = channels.response(size)
    if source.power != 1:
        response = response / source.power**0.5
    results: list[Any] = [response] if channels.uplink is None else [response, channels.uplink]
    if "user_antennas" not in options and scenario.user_antennas == 1:
        results = [link[:, :, 0] for link in results]
    if return_ues:
        results.append(channels.ues)
    return results[0] if len(results) == 1 else tuple(results)
