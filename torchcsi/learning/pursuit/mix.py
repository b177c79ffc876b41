"""The mix of channels, panels, payloads and report periods that the codec trains on.

An episode is a batch of UEs that report for some slots. Everything in it is drawn from its
generator, so no data set is stored.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.channels.coefficients import RayChannel
from torchcsi.channels.deployments import DEPLOYMENTS
from torchcsi.channels.drop import draw_ues
from torchcsi.channels.rays import Rays
from torchcsi.channels.sionna import SionnaSource
from torchcsi.learning.pursuit.sparse import sparse_channels
from torchcsi.tensors import complex_normal, seeded

Value = TypeVar("Value")

STREAM = 7  # keeps these draws apart from those of comparisons and of other trainings

_DENSE_URBAN = DEPLOYMENTS["dense-urban"]
_SAMPLES_PER_SUBBAND = 4
_SUBBAND_HZ = 720e3
_REPORT_SECONDS = 5e-3


@dataclass(frozen=True)
class Shares:
    """How often each case occurs. These were chosen, not fitted.

    The first group counts episodes, and the second UEs.
    """

    kinds = (("dense-urban", 0.56), ("uma", 0.08), ("umi", 0.12), ("sparse", 0.24))
    ranks = ((1, 0.24), (2, 0.68), (3, 0.03), (4, 0.05))
    changing_rank = 0.15
    other_panel = 0.15
    other_panel_if_sparse = 0.6
    other_panels = ("1x32x1", "4x8x1", "1x32x1", "4x4x2", "2x4x2", "1x8x2", "1x4x2", "4x8x2")
    other_subbands = (4, 7, 10, 13, 13, 13, 16, 18)

    other_period = 0.4
    periods = (0.3, 10.0)  # in units of 5 ms, log-uniform
    lossy = 0.2
    loss_probability = 0.25
    noisy = 0.15
    snrs_db = (0.0, 25.0)  # of the UE's estimate in each PRB, uniform
    jump_probability = 0.005  # per report; all rays get unrelated phases


class Episode(NamedTuple):
    """A batch of UEs.

    Attributes:
        bits: of the payload, per layer.
        layers: [B, slots, highest rank, S, M].
        ranks: how many of those layers are reported in each slot.
    """

    array: AntennaArray
    bits: int
    layers: Tensor
    ranks: list[int]


class Mix:
    """Draws episodes. The rays of each 3GPP model are drawn once, and get new phases each time.

    Args:
        address: the numbers that seed the rays. Mixes with different addresses share no UE.
        num_ues: whose rays are kept, for dense-urban; a quarter as many for UMa and for UMi.
        array, subbands: those of most episodes.
        bits: the least and the most bits per layer.
        kinds: those of `Shares.kinds` to draw from.
    """

    def __init__(
        self,
        address: Sequence[int],
        *,
        num_ues: int,
        array: AntennaArray,
        subbands: int,
        bits: tuple[int, int],
        kinds: Sequence[str],
    ) -> None:
        self._address = (*address, STREAM)
        self._num_ues = num_ues
        self._array = array
        self._subbands = subbands
        self._bits = bits
        self._kinds = [entry for entry in Shares.kinds if entry[0] in kinds]
        self._rays: dict[str, Rays] = {}

    def episode(self, users: int, slots: int, generator: torch.Generator) -> Episode:
        """`slots` reports of `users` UEs that share a kind of channel, a panel and a payload."""
        kind = _weighted(self._kinds, generator)
        array = self._array
        subbands = self._subbands
        other_panel = Shares.other_panel_if_sparse if kind == "sparse" else Shares.other_panel
        if _uniform(generator) < other_panel:
            array = as_array(_one_of(Shares.other_panels, generator))
            subbands = _one_of(Shares.other_subbands, generator)
        rank = min(_weighted(Shares.ranks, generator), array.num_ports)
        antennas = _one_of([count for count in (1, 2, 4, 4, 4, 4) if count >= rank], generator)
        if rank == 1 and kind == "sparse":
            antennas = _one_of((1, 1, 2, 4), generator)
        least, most = self._bits
        # Log-uniform, but for the exponent 1.25, which makes small payloads a little more common.
        bits = round(least * (most / least) ** _uniform(generator) ** 1.25)

        frequencies = subbands * _SAMPLES_PER_SUBBAND
        if kind == "sparse":
            response = sparse_channels(
                array,
                users=users,
                slots=slots,
                receive_antennas=antennas,
                frequencies=frequencies,
                subbands=subbands,
                generator=generator,
            )
        else:
            channel = self._channel(kind, array, antennas, users, generator)
            width = _SUBBAND_HZ * _one_of((1, 1, 1, 1, 2), generator)
            offsets = (torch.arange(frequencies) - frequencies / 2) * width / _SAMPLES_PER_SUBBAND
            times = _report_times(users, slots, generator)
            by_user = [channel[user].response(times[user], offsets) for user in range(users)]
            response = torch.stack(by_user)
        layers = quick_layers(_estimated(response, generator), subbands, rank)
        return Episode(array=array, bits=bits, layers=layers, ranks=_ranks(rank, slots, generator))

    def _channel(
        self,
        kind: str,
        array: AntennaArray,
        ue_antennas: int,
        users: int,
        generator: torch.Generator,
    ) -> RayChannel:
        if kind not in self._rays:
            self._rays[kind] = self._draw_rays(kind)
        rays = self._rays[kind]
        chosen = torch.randint(rays.shape[0], (users,), generator=generator)
        antennas = _DENSE_URBAN.antennas
        if kind == "dense-urban":
            array = replace(array, row_spacing=antennas.array.row_spacing)
        else:
            antennas = replace(antennas, subarray_rows=1, tilt=90.0)
        antennas = replace(
            antennas, array=array, ue_antennas=ue_antennas, ue_polarisations=min(ue_antennas, 2)
        )
        return RayChannel.of(rays[chosen].with_new_phases(generator), antennas)

    def _draw_rays(self, kind: str) -> Rays:
        number = [name for name, _ in Shares.kinds].index(kind)
        generator = seeded(*self._address, number)
        if kind == "dense-urban":
            return draw_ues(_DENSE_URBAN, self._num_ues, generator=generator).rays[:, 0]
        source = SionnaSource(
            model=kind,
            carrier_hz=_DENSE_URBAN.antennas.carrier_hz,
            speed=_DENSE_URBAN.indoor_speed,
            outdoor_speed=_DENSE_URBAN.outdoor_speed / 2,
            indoor_share=0.6,
        )
        return source.rays(-(-self._num_ues // 4), generator).downlink


def _report_times(users: int, slots: int, generator: torch.Generator) -> Tensor:
    """The times [users, slots] of the reports that arrive. A lost report leaves a longer gap."""

    def uniform(columns: int) -> Tensor:
        return torch.rand(users, columns, generator=generator, dtype=torch.float64)

    shortest, longest = Shares.periods
    period = shortest * (longest / shortest) ** uniform(1)
    period = _REPORT_SECONDS * period.where(uniform(1) < Shares.other_period, 1.0)
    # The number of reports that are lost in a row has a geometric distribution.
    losses = (1 - uniform(slots)).log().div(math.log(Shares.loss_probability)).floor()
    gaps = period * (1 + losses * (uniform(1) < Shares.lossy))
    # A jump is a gap of two seconds, after which the rays' phases are unrelated.
    return (gaps + 2.0 * (uniform(slots) < Shares.jump_probability)).cumsum(1)


def _estimated(response: Tensor, generator: torch.Generator) -> Tensor:
    """`response` [users, slots, R, M, N] at unit power, with noise for some of the UEs."""
    users = len(response)
    response = response / response.abs().flatten(1).amax(1).view(users, 1, 1, 1, 1)
    response = response / response.abs().square().flatten(1).mean(1).sqrt().view(users, 1, 1, 1, 1)
    lowest, highest = Shares.snrs_db
    for user in range(users):
        if _uniform(generator) < Shares.noisy:
            snr_db = lowest + (highest - lowest) * _uniform(generator)
            response[user] += 10 ** (-snr_db / 20) * complex_normal(response.shape[1:], generator)
    return response


def quick_layers(response: Tensor, subbands: int, rank: int) -> Tensor:
    """What `user_layers` gives, but four times as fast, which saves a quarter of the training.

    With the rows X of a subband's channels, the layers are uᴴX for the eigenvectors u of the small
    matrix X·Xᴴ.
    """
    rows = response.unflatten(-1, (subbands, -1)).movedim(-2, -4).mT.flatten(-3, -2)
    strongest = torch.linalg.eigh(rows @ rows.mH).eigenvectors[..., -rank:].flip(-1)
    return torch.nn.functional.normalize(strongest.mH @ rows, dim=-1).transpose(-2, -3)


def _ranks(highest: int, slots: int, generator: torch.Generator) -> list[int]:
    """The rank of each report. In some episodes it changes every few slots."""
    if slots == 1 or _uniform(generator) >= Shares.changing_rank:
        return [highest] * slots
    ranks: list[int] = []
    while len(ranks) < slots:
        rank = _one_of((*range(1, highest + 1), highest), generator)
        ranks += [rank] * _one_of(range(1, 6), generator)
    return ranks[:slots]


def _uniform(generator: torch.Generator) -> float:
    return float(torch.rand((), generator=generator))


def _one_of(values: Sequence[Value], generator: torch.Generator) -> Value:
    return values[int(torch.randint(len(values), (), generator=generator))]


def _weighted(entries: Sequence[tuple[Value, float]], generator: torch.Generator) -> Value:
    weights = torch.tensor([weight for _, weight in entries])
    return entries[int(torch.multinomial(weights, 1, generator=generator))][0]
