"""Where a layer's words come from: the UE searches for them, and the gNB reads them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcsi.feedback.pursuit import memory as slots
from torchcsi.feedback.pursuit.arithmetic import power, single
from torchcsi.feedback.pursuit.basis import Basis, strongest_beam, turned
from torchcsi.feedback.pursuit.geometry import Geometry
from torchcsi.feedback.pursuit.memory import Recollection
from torchcsi.feedback.pursuit.payload import LayerReport
from torchcsi.feedback.pursuit.pursuit import Choice, RoundStart
from torchcsi.feedback.pursuit.search import search_round
from torchcsi.feedback.pursuit.words import Ranking, padded

_TINY = 1e-12


@dataclass(frozen=True)
class Effort:
    """How widely the UE searches. The gNB does not need to know.

    Attributes:
        survivors: the reports that go from one round into the next. The network runs on each.
        paths: the ways through a round that are kept for each survivor and grid.
    """

    survivors: int
    paths: int


class Reading:
    """The gNB's picker, which takes everything from the `report`."""

    def __init__(self, report: LayerReport) -> None:
        self._report = report

    def beam(self) -> Tensor:
        return self._report.beam

    def level(self, basis: Basis, past: Recollection, levels: Tensor) -> Tensor:
        return self._report.level

    def words(self, start: RoundStart) -> Choice:
        fields = self._report.rounds[start.number][:, None]
        grid = fields[:, :, 0]
        return Choice(parents=torch.zeros_like(grid), grid=grid, picks=fields[:, :, 1:])


class Searching:
    """The UE's picker, for one layer's `direction` [B, S, M] of unit norm or zero.

    Attributes:
        target: [B, P, K beams, S], that direction in the layer's basis, once `level` has run.
    """

    target: Tensor

    def __init__(self, geometry: Geometry, effort: Effort, direction: Tensor) -> None:
        self._geometry = geometry
        self._effort = effort
        ports = single(direction).mT * geometry.subband_norm
        self._ports = ports.unflatten(1, (geometry.polarisations, -1))

    def beam(self) -> Tensor:
        return strongest_beam(self._geometry, self._ports)

    def level(self, basis: Basis, past: Recollection, levels: Tensor) -> Tensor:
        """The level nearest to log₂ of what the last report, or else beam 0, leaves out."""
        ports = turned(single(basis.turn).mH, self._ports)
        self.target = single(basis.beams).mH[:, None] @ ports
        last = single(past.by_subband[:, slots.REPORT, None])
        in_first_beam = power(self.target[:, :, 0]).sum((1, 2))
        known = torch.where(
            past.memory.num_reports > 0, captured(self.target, last)[:, 0], in_first_beam
        )
        error = (power(self.target).sum((1, 2, 3)) - known).clamp(min=_TINY)
        return (levels - error.log2()[:, None]).abs().argmin(1)

    @torch.no_grad()
    def words(self, start: RoundStart) -> Choice:
        atoms = start.atoms.for_search()
        total = single(start.total)
        users, survivors, grids, ranks = start.ranking.atoms.shape

        correlations = atoms.analyse(aligned(self.target, total) - total)
        residual = correlations.gather(3, start.ranking.atoms).flatten(0, 2)
        ranking = Ranking(*(field.flatten(0, 2) for field in start.ranking))
        residual = padded(residual, ranking.lengths.shape[1])
        paths = search_round(start.tables(), ranking, residual, self._effort.paths)

        # The search held the subbands' phases fixed and took the atoms as orthogonal. So its
        # paths are judged again, by their SGCS. They are ordered by survivor, grid and path.
        num_paths = paths.picks.shape[1]
        candidate = torch.arange(survivors * grids * num_paths, device=total.device)
        grid = (candidate // num_paths % grids).expand(users, -1)
        amounts = total.new_zeros(len(residual), num_paths, correlations.shape[3])
        places = ranking.atoms[:, None].expand(-1, num_paths, -1)
        amounts.scatter_(2, places, paths.steps[..., :ranks])
        steps = atoms.synthesise(amounts.view(users, len(candidate), -1), grid)
        totals = total[:, :, None] + steps.unflatten(1, (survivors, -1))
        scores = captured(self.target, totals.flatten(1, 2))

        kept = 1 if start.is_last else min(self._effort.survivors, len(candidate))
        best = scores.topk(kept).indices
        picks = paths.picks.view(users, len(candidate), -1).take_along_dim(best[:, :, None], 1)
        return Choice(parents=best // (grids * num_paths), grid=grid.gather(1, best), picks=picks)


def aligned(target: Tensor, total: Tensor) -> Tensor:
    """`target` [B, P, K, S] with each subband turned to agree with `total` [B, V, P, K, S]."""
    overlap = _overlap(target, total.detach()) + _TINY
    return target[:, None] * overlap.sgn()[:, :, None, None]


def captured(target: Tensor, total: Tensor) -> Tensor:
    """Σₛ |tₛᴴxₛ|²/‖xₛ‖², [B, V]. It is the SGCS if no subband of `target` is zero."""
    squares = torch.view_as_real(total).square().flatten(2, 3).sum(2).sum(-1)
    return (power(_overlap(target, total)) / (squares + _TINY)).sum(2)


def _overlap(target: Tensor, total: Tensor) -> Tensor:
    return (target.conj().resolve_conj()[:, None] * total).flatten(2, 3).sum(2)
