"""The last step of a training: the codec against eType II on unseen UEs, at counted bits.

Both code the true eigenvectors, with no noise and no delay, as TR 38.843 does for its SGCS.
`torchcsi feedback` and `torchcsi network` add the conditions of a real link.
"""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcsi.checks import InputError, note
from torchcsi.datasets.splits import TEST
from torchcsi.feedback.streams import Decoder, Encoder
from torchcsi.io.formats.records import Record, write_csv
from torchcsi.learning.codec.cost import costs_of
from torchcsi.learning.codec.data import CodecData
from torchcsi.metrics.intervals import Interval, mean_interval
from torchcsi.metrics.sgcs import sgcs
from torchcsi.results.tables import table


class _Score(NamedTuple):
    """Each UE's SGCS [UE] over its slots and layers, and the mean payload in bits."""

    sgcs: Tensor
    payload: float


def compare_with_etype2(
    codec: Any, label: str, bits_per_layer: int, data: CodecData, num_ues: int, folder: Path
) -> None:
    """Print the table, and write it as comparison.csv."""
    eigenvectors = data.read(TEST, torch.arange(min(num_ues, data.sizes[TEST])))
    num_ues, num_slots, num_layers = eigenvectors.shape[:3]
    budget = bits_per_layer * num_layers
    own = _score(codec, budget, eigenvectors, data)
    rows = [_row(label, own)]
    try:
        rival = _score("etype2", budget, eigenvectors, data)
    except InputError as error:
        note(f"eType II is left out: {error}")
    else:
        rows[0] |= _columns("sgcs_gap", mean_interval(own.sgcs - rival.sgcs))
        rows.append(_row("eType II", rival))

    at_ue, at_gnb = costs_of(codec, eigenvectors[0, 0, 0])
    rows[0] |= {"ue_parameters": at_ue.parameters, "ue_flops": at_ue.flops}
    rows[0] |= {"gnb_parameters": at_gnb.parameters, "gnb_flops": at_gnb.flops}
    write_csv(folder / "comparison.csv", rows)

    reports = "a first report" if num_slots == 1 else f"{num_slots} reports each from a cold start"
    sizes = f"{num_ues} unseen UEs, rank {num_layers}, {reports}"
    header = ["codec", "payload", "SGCS", "less eType II's"]
    header += ["UE parameters", "UE FLOPs", "gNB parameters", "gNB FLOPs"]
    print(table(f"{data.description}: {sizes}", header, [_cells(row) for row in rows]))
    print("\nThe intervals are 95%. FLOPs are those of a first report, per layer.")


def _score(codec: Any, budget: int, eigenvectors: Tensor, data: CodecData) -> _Score:
    """For eigenvectors [UE, T, V, S, M]. The payload counts the RI and the CQI too."""
    rank = eigenvectors.shape[2]
    encoder = Encoder(codec, data.array, data.subbands, budget, rank=rank)
    decoder = Decoder(codec, data.array, data.subbands, budget, rank=rank)
    scores = []
    payloads = []
    for layers in eigenvectors.unbind(1):
        decoder.step(encoder.encode(layers))
        scores.append(sgcs(decoder.layers[:, 0], layers).mean(1))
        payloads.append(encoder.payload_bits)
    has_signal = eigenvectors.flatten(2).any(2)
    per_ue = (torch.stack(scores, 1) * has_signal).sum(1) / has_signal.sum(1).clamp(min=1)
    return _Score(per_ue, float(torch.stack(payloads).double().mean()))


def _row(label: str, score: _Score) -> Record:
    row = {"codec": label, "feedback_bits": round(score.payload)}
    return row | _columns("sgcs", mean_interval(score.sgcs).within(0, 1))


def _columns(name: str, interval: Interval) -> Record:
    return {name: interval.value, f"{name}_low": interval.low, f"{name}_high": interval.high}


def _cells(row: Record) -> list[str]:
    cells = [row["codec"], str(row["feedback_bits"])]
    for name in ("sgcs", "sgcs_gap"):
        ends = [row.get(name + end) for end in ("", "_low", "_high")]
        cells.append(Interval(*ends).text(3) if name in row else "")  # type: ignore[arg-type]
    for name in ("ue_parameters", "ue_flops", "gnb_parameters", "gnb_flops"):
        cells.append(f"{row[name]:,}" if name in row else "")
    return cells
