"""Whether the reports bear out the uplink, and at which offset in timing.

The uplink's delays are the downlink's plus an unknown offset. The uplink may also be of no use:
it may be mere noise, or come through an uncalibrated array. Both questions are answered by
Bayesian model comparison. Under a Gaussian prior, the n last measurements z are Gaussian with a
covariance Σ, which is the prior's as the pilots saw it, plus the noise. Since the reports give no
scale, the log evidence of that prior is

    -log det Σ - n·log(zᴴ·Σ⁻¹·z)

It is computed for the uplink's prior at each offset, and for the prior that knows nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcsi.channels.multipath import delay_ramp
from torchcsi.estimators.offgrid.grid import FINE
from torchcsi.feedback.loop import priors
from torchcsi.feedback.loop.report import ReportFormat
from torchcsi.feedback.loop.space import BeamDelaySpace
from torchcsi.feedback.loop.tuning import TUNING
from torchcsi.tensors import abs2


class PastReports(NamedTuple):
    """One UE's reports of T slots, and the pilots that they were made of.

    Attributes:
        slots: [T], the slots' numbers.
        subcarriers: [T, P].
        symbols: [T, P, M].
        values: [T, V + 1], the measurements.
        variances: [T, V + 1], of their noise.
    """

    slots: Tensor
    subcarriers: Tensor
    symbols: Tensor
    values: Tensor
    variances: Tensor


class UplinkVerdict(NamedTuple):
    """What the reports say of one UE's uplink.

    Attributes:
        offset: how much later the downlink's waves are, in steps of the grid of waves.
        doubt: the log Bayes factor against the uplink, in nats.
    """

    offset: int
    doubt: float


def judge_uplink(
    powers: Tensor,
    doppler: Tensor,
    last_offset: int,
    past: PastReports,
    report_format: ReportFormat,
    space: BeamDelaySpace,
) -> UplinkVerdict:
    """For the uplink's wave `powers` [A, D], and a UE's Doppler spread in radians per slot."""
    most_steps = round(FINE * TUNING.offset_range)
    steps = torch.arange(-most_steps, most_steps + 1, device=powers.device)
    of_uplink = _uplink_covariances(powers, steps / FINE, past, report_format, space)
    of_nothing = _uninformed_covariance(past, report_format, space)
    # Even a good uplink misses some of the downlink.
    missed = TUNING.missed_share
    of_uplink = (1 - missed) * of_uplink + missed * of_nothing
    covariances = torch.cat([of_uplink, of_nothing[None]])

    slots = past.slots.repeat_interleave(past.values.shape[1], output_size=past.values.numel())
    covariances *= torch.special.bessel_j0(doppler * (slots[:, None] - slots))
    diagonal = covariances.diagonal(dim1=1, dim2=2)
    diagonal += past.variances.flatten() + TUNING.evidence_loading * diagonal.real
    evidence = _log_evidence(covariances, past.values.flatten())
    # Only differences count. If no model fits at all, this leaves the choice to the prior.
    evidence = evidence - evidence.max()
    # Reports that say little, as a fast UE's do, should leave the offset where it was.
    moved = (steps - last_offset).abs() / FINE
    log_prior = (-TUNING.offset_penalty * moved).log_softmax(0)
    by_offset = evidence[:-1] + log_prior
    # The sum over the offsets makes the uplink pay for its free choice among them.
    doubt = evidence[-1] - by_offset.logsumexp(0)
    return UplinkVerdict(int(steps[by_offset.argmax()]), float(doubt))


def _uplink_covariances(
    powers: Tensor,
    offsets: Tensor,
    past: PastReports,
    report_format: ReportFormat,
    space: BeamDelaySpace,
) -> Tensor:
    """The measurements' covariance [offsets, n, n] for a still channel with the waves' `powers`.

    The polarisations count as independent, since a UE that has not locked does not show more.
    """
    polarisations = space.array.polarisations
    eigenbasis = space.eigenbasis(powers / (polarisations * powers.sum()))
    components = eigenbasis.vectors * eigenbasis.values.sqrt()[:, None]
    responses = space.response(components[:, None], past.subcarriers.flatten())
    symbols = space.by_polarisation(past.symbols.flatten(0, 1), 1)
    # What each pilot receives of each component on each polarisation: [T, P, Q·K].
    received = (symbols @ responses.permute(2, 1, 0)).reshape(*past.subcarriers.shape, -1)
    ramps = delay_ramp(offsets, past.subcarriers.flatten(), space.num_subcarriers, received.dtype)
    delayed = ramps.view(-1, *past.subcarriers.shape, 1) * received
    factor = report_format.sums(delayed, 2).flatten(1, 2)
    return factor @ factor.mH


def _uninformed_covariance(
    past: PastReports, report_format: ReportFormat, space: BeamDelaySpace
) -> Tensor:
    """The same [n, n] for independent ports with the delay profile of the uninformed prior."""
    subcarriers = past.subcarriers.flatten()
    symbols = past.symbols.flatten(0, 1)
    ramps = delay_ramp(space.taps, subcarriers, space.num_subcarriers, symbols.dtype)
    over_band = (ramps.T * priors.usual_delay_profile(space)) @ ramps.conj()
    of_pilots = over_band * (symbols @ symbols.mH)
    of_pilots = of_pilots.view(*past.subcarriers.shape, *past.subcarriers.shape)
    of_sums = report_format.sums(report_format.sums(of_pilots, 3), 1)
    return of_sums.reshape(past.values.numel(), -1)


def _log_evidence(covariances: Tensor, values: Tensor) -> Tensor:
    """[H], of the `values` [n] under each of the `covariances` [H, n, n] at its best scale."""
    lower = torch.linalg.cholesky_ex(covariances).L
    whitened = torch.linalg.solve_triangular(lower, values[:, None], upper=False)
    log_determinant = 2 * lower.diagonal(dim1=1, dim2=2).real.log().sum(1)
    evidence = -log_determinant - len(values) * abs2(whitened).sum((1, 2)).log()
    return evidence.nan_to_num(-1e30, -1e30, -1e30)
