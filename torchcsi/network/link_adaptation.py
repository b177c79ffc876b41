"""What the gNB expects of each UE's link, from its CQI and its ACKs, and the MCS that follows.

A CQI holds for a UE that is served alone. If the cell sends L layers of equal power, of which n
are the UE's own, the gNB expects each of those to have

    SINR = offset · kept · snr / (L + leakage · snr · (L - n)).

`snr` is that of one layer with all the power, by the CQI. `kept` is the share of the beamforming
gain that zero forcing leaves. `leakage` is the share with which a layer for another UE arrives,
because the report was coarse, noisy or old. The gNB learns `offset` and `leakage` from the ACKs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.feedback.bler import McsTable
from torchcsi.network.carrier import NUM_PRBS

TARGET_BLER = 0.1  # of first transmissions

# The thresholds of the MCS depend on a transport block's size. Data get 111 to 127 REs per PRB.
_TYPICAL_ELEMENTS = 120 * NUM_PRBS
_CQI_STEP_DB = 2.0  # about the distance between two CQIs


@dataclass(frozen=True)
class LoopSteps:
    """The outer loop's constants, with steps in dB. They were chosen on seed 0, and not fitted.

    Attributes:
        after_nack: the step by which a NACK lowers a UE's offset.
        shared: the step of what all UEs share, relative to that of one UE.
        fewest_answers: a slot with fewer answers moves what is shared by that much less.
        initial_leakage: where the leakage starts.
        limit: the largest size of a shared offset, and of a UE's own offset or leakage.
    """

    after_nack: float = 0.3
    shared: float = 2.0
    fewest_answers: int = 8
    initial_leakage: float = -20.0
    limit: float = 15.0


class LinkModel(NamedTuple):
    """The terms of the equation above for some UEs, all linear.

    Attributes:
        snr: [...].
        leakage: [...].
        offsets: [..., V], for a UE that is sent 1 to V layers.
    """

    snr: Tensor
    leakage: Tensor
    offsets: Tensor

    def of(self, ues: Tensor) -> "LinkModel":
        """The models at the indices `ues` [...]."""
        return LinkModel(self.snr[ues], self.leakage[ues], self.offsets[ues])

    def leaked(self, own: Tensor, total: Tensor | int) -> Tensor:
        """The leakage of other UEs' layers, in units of the noise over the cell's whole power."""
        return self.leakage * self.snr * (total - own)

    def sinr(self, own: Tensor, total: Tensor | int) -> Tensor:
        """The SINR [...] if zero forcing cost nothing, with n = `own` and L = `total`."""
        offset = self.offsets.take_along_dim(own[..., None] - 1, -1)[..., 0]
        return offset * self.snr / (total + self.leaked(own, total))


class Attempt(NamedTuple):
    """What the outer loop needs to know of U first transmissions; each field is [U].

    Attributes:
        flows: whose they were.
        ranks: the RI that each UE had reported.
        layers: how many layers it was sent.
        leakage_share: the share of the expected interference and noise that was leakage.
        mcs: the index in the table.
    """

    flows: Tensor
    ranks: Tensor
    layers: Tensor
    leakage_share: Tensor
    mcs: Tensor


class LinkAdaptation:
    """Outer-loop link adaptation (OLLA), for the flows of all cells.

    The usual loop lowers an offset by one step after a NACK and raises it by 1/9 of a step after
    an ACK, so that it settles at 10% BLER. That is a stochastic gradient descent, which moves the
    expected SINR in dB to the 10th percentile of the true one. Here the same gradient also moves
    the leakage, in proportion to its share of the expected interference and noise. So the leakage
    needs no tuning for each codec.

    Both are the sum in dB of a flow's own part and a part that all flows share. The shared part
    takes the mean step of each slot. A new flow therefore starts from what the others have learned.

    Args:
        table: the MCS.
        num_flows: F.
        max_rank: V.
        leakage_db: a fixed leakage in place of the learned one.
    """

    def __init__(
        self, table: McsTable, num_flows: int, max_rank: int, leakage_db: float | None = None
    ) -> None:
        self._steps = LoopSteps()
        self._learns_leakage = leakage_db is None
        self._thresholds_db = table.thresholds_db(_TYPICAL_ELEMENTS, TARGET_BLER)
        self._cqi_db = _sinr_of_cqi_db(self._thresholds_db)

        device = self._thresholds_db.device
        initial = self._steps.initial_leakage if leakage_db is None else leakage_db
        self._shared_leakage = torch.tensor(float(initial), device=device)
        # A UE that is sent fewer layers than it asked for gets its strongest ones. So there is a
        # shared offset for each RI and each number of layers.
        self._shared_offsets = torch.zeros(max_rank, max_rank, device=device)
        self._own_leakage = torch.zeros(num_flows, device=device)
        self._own_offset = torch.zeros(num_flows, device=device)

    def model(self, flows: Tensor, ranks: Tensor, cqi: Tensor) -> LinkModel:
        """The link models of the `flows` [U], whose UEs last reported `ranks` and `cqi` [U]."""
        leakage_db = self._shared_leakage + self._own_leakage[flows]
        offsets_db = self._shared_offsets[ranks - 1] + self._own_offset[flows, None]
        return LinkModel(
            snr=ranks * 10 ** (self._cqi_db[cqi] / 10),
            leakage=10 ** (leakage_db / 10),
            offsets=10 ** (offsets_db / 10),
        )

    def choose_mcs(self, sinr: Tensor) -> Tensor:
        """The highest MCS [U] that meets the target at the expected `sinr` [U], or the lowest."""
        meets = self._thresholds_db <= 10 * sinr.log10()[:, None]
        return (meets.sum(1) - 1).clamp(min=0)

    def update(self, attempt: Attempt, acknowledged: Tensor) -> None:
        """Learn from one slot's answers [U] to first transmissions."""
        steps = self._steps
        flows = attempt.flows
        direction = torch.where(acknowledged, TARGET_BLER / (1 - TARGET_BLER), -1.0)
        # At either end of the table a further step would change nothing, and only wind up.
        end_of_table = torch.where(acknowledged, len(self._thresholds_db) - 1, 0)
        change = steps.after_nack * direction * (attempt.mcs != end_of_table)
        share = steps.shared / max(len(flows), steps.fewest_answers)

        self._own_offset.index_add_(0, flows, change).clamp_(-steps.limit, steps.limit)
        kind = (attempt.ranks - 1, attempt.layers - 1)
        self._shared_offsets.index_put_(kind, share * change, accumulate=True)
        if self._learns_leakage:
            change = -attempt.leakage_share * change
            self._own_leakage.index_add_(0, flows, change).clamp_(-steps.limit, steps.limit)
            self._shared_leakage += share * change.sum()
        self._shared_offsets.clamp_(-steps.limit, steps.limit)
        self._shared_leakage.clamp_(max=0)


def _sinr_of_cqi_db(thresholds_db: Tensor) -> Tensor:
    """The SINR [16] in the middle of the range of each CQI.

    CQIs 2 to 15 are the odd indices of the MCS table, and the two lowest lie below it.
    """
    edges = thresholds_db[1::2]
    below = edges[0] - _CQI_STEP_DB * torch.arange(2, 0, -1, device=edges.device)
    return torch.cat([below, edges]) + _CQI_STEP_DB / 2
