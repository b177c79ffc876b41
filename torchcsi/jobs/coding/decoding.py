"""`torchcsi decode` on the output of `torchcsi encode`: a file of reports to one of precoders."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from torchcsi.checks import InputError, require, require_memory
from torchcsi.feedback.directions import precoder_of
from torchcsi.feedback.streams import Decoder
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.formats.reports_file import read_reports
from torchcsi.io.user_files.ports import STANDARD_ORDER, port_places
from torchcsi.jobs.coding.output import UES_AT_ONCE, progress_bar, require_output, write_precoders


def decode_file(file: ArrayFile, out: Path, weights: Path | None, device: torch.device) -> None:
    """Write `direction` [UE, slot, subband, port], `precoder`, `rank` and any CQIs."""
    require_output(out, file.path)
    bits, settings = read_reports(file)
    new_decoder = partial(Decoder, **settings.shared_arguments(), weights=weights)
    example = new_decoder()  # decodes nothing, and only shows the form of the reports
    require(
        example.weights_id == settings.weights_id,
        f"the reports in {file.path} need the weights {settings.weights_id}, not "
        f"{example.weights_id}; pass --weights with the file that they were encoded with",
    )
    ues, slots, _ = bits.shape
    vectors_per_report = example.intervals * max(example.ranks) * example.subbands
    require_memory("the precoders", 8 * ues * slots * vectors_per_report * example.array.num_ports)

    names = ["layers", "rank"]
    if example.has_cqi:
        names.append("cqi")
    if settings.subband_cqi:
        names.append("cqi_offsets")
    decoded = _decode_all(torch.from_numpy(bits).to(device), new_decoder, names)

    # The ports go back to the order that the file of channels had.
    stored_order = port_places(settings.port_order, example.array).argsort()
    layers = decoded.pop("layers")[..., stored_order]  # [UE, slot, interval, layer, subband, port]
    has_intervals = settings.codec.startswith("doppler")
    arrays = {
        "direction": layers[:, :, 0, 0],
        "precoder": precoder_of(layers if has_intervals else layers[:, :, 0]),
        **decoded,
    }
    labels = {"ahead": settings.ahead, "port_order": settings.port_order}
    if example.has_cqi:
        labels["cqi_table"] = settings.cqi_table
    write_precoders(out, arrays, **labels)
    if settings.port_order != STANDARD_ORDER:
        print(f"The ports are in the input's order: {settings.port_order}")


def _decode_all(
    bits: Tensor, new_decoder: Callable[[], Decoder], names: list[str]
) -> dict[str, Tensor]:
    """The decoder's properties `names`, each [UE, slot, ...], after `bits` [UE, slot, bit]."""
    ues, slots, _ = bits.shape
    groups = defaultdict(list)
    with progress_bar(ues * slots) as bar:
        for first in range(0, ues, UES_AT_ONCE):
            group = bits[first : first + UES_AT_ONCE]
            try:
                decoded = _decode_slots(group, new_decoder(), names, first)
            except InputError:
                # Decoding the UEs one by one finds whose report it was.
                for offset, own in enumerate(group):
                    _decode_slots(own[None], new_decoder(), names, first + offset)
                raise
            for name in names:
                groups[name].append(decoded[name])
            bar.update(len(group) * slots)
    return {name: torch.cat(groups[name]) for name in names}


def _decode_slots(
    bits: Tensor, decoder: Decoder, names: list[str], first_ue: int
) -> dict[str, Tensor]:
    by_slot = defaultdict(list)
    for slot, reports in enumerate(bits.unbind(1)):
        try:
            decoder.step(reports)
        except InputError as error:
            raise InputError(f"report [{first_ue}, {slot}]: {error}") from error
        for name in names:
            by_slot[name].append(getattr(decoder, name))
    return {name: torch.stack(by_slot[name], 1).cpu() for name in names}
