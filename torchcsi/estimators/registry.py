"""The estimators that sweeps and `recover` know by name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchcsi.estimators.auto import Auto
from torchcsi.estimators.base import Estimate, Estimator
from torchcsi.estimators.baselines.covariance import CovarianceLMMSE
from torchcsi.estimators.baselines.kalman import WhiteKalman
from torchcsi.estimators.baselines.mixture import MixtureLMMSE
from torchcsi.estimators.baselines.oracle import LeastSquares, OracleLMMSE
from torchcsi.estimators.baselines.oracle_kalman import OracleKalman
from torchcsi.estimators.greedy.cosamp import CoSaMP
from torchcsi.estimators.greedy.omp import OMP
from torchcsi.estimators.greedy.scosamp import SCoSaMP
from torchcsi.estimators.learned.estimator import LearnedEstimator
from torchcsi.estimators.offgrid.angle_delay import AngleDelay
from torchcsi.estimators.side_information import SideInformation
from torchcsi.estimators.tracking.tracker import Tracker
from torchcsi.plugins import deferred
from torchcsi.sensing.operator import Operators, PilotOperator


@dataclass(frozen=True)
class EstimatorSpec:
    """An estimator's label, how to build it, and how a sweep or `recover` should run it.

    Attributes:
        needs: the slots that the estimate of one slot depends on.
        slow: whether a sweep gives it fewer trials, and one slot of each if it needs no others.
        whole_band: whether it models delays outside taps 0..L-1.
        batched: whether a sweep may pass it the trials of several SNRs as one batch.
        flags: those that only some estimators read, and this one does. One that reads "users"
            works on whole groups of them, and one that reads "train_channels" learns first.
    """

    label: str
    build: Callable[[SideInformation], Estimator]
    needs: Literal["slot", "past", "all"] = "slot"
    slow: bool = False
    whole_band: bool = False
    batched: bool = False
    flags: tuple[str, ...] = ()

    @property
    def trained(self) -> bool:
        return "train_channels" in self.flags


def _in_groups(size: int, make: Callable[[slice], Estimator]) -> Estimator:
    """Runs `make(slots)`, which takes y [groups, T, `size` users, P], on y [B, T, P]."""

    def solve(y: Tensor, theta: PilotOperator, slots: slice) -> Tensor:
        found = make(slots)(_grouped(y, size)[:, slots], theta)
        return found.channel.transpose(1, 2).flatten(0, 1)

    def estimate(y: Tensor, theta: Operators) -> Estimate:
        if isinstance(theta, PilotOperator):
            return Estimate(solve(y, theta, slice(None)))
        return Estimate(torch.cat([solve(y, op, slice(t, t + 1)) for t, op in enumerate(theta)], 1))

    return estimate


def _grouped(x: Tensor, size: int) -> Tensor:
    return x.unflatten(0, (-1, size)).transpose(1, 2)


def _joint_omp(known: SideInformation) -> Estimator:
    users, ports = known.num_users, known.array.num_ports
    support = _grouped(known.oracle.support, users)
    own, common = ports * support.sum(-1), ports * support.all(2).sum(-1, keepdim=True)
    return _in_groups(
        users, lambda t: OMP(sparsity=own[:, t], num_users=users, common_sparsity=common[:, t])
    )


def _shared_scosamp(known: SideInformation) -> Estimator:
    return _in_groups(known.num_users, lambda _: SCoSaMP(num_users=known.num_users))


def _white_kalman(known: SideInformation) -> Estimator:
    truth = known.oracle
    return WhiteKalman(
        tap_power=truth.mean_tap_power, correlation=truth.persistence, noise_var=truth.noise_var
    )


def _oracle_lmmse(known: SideInformation) -> Estimator:
    truth = known.oracle
    return OracleLMMSE(truth.tap_power / truth.noise_var[:, None, None], 1.0)


def _oracle_kalman(known: SideInformation) -> Estimator:
    truth = known.oracle
    return OracleKalman(truth.support, truth.correlation, float(truth.noise_var[0]))


TRAINING_CHANNELS = 1024
"""What the trained methods learn from: 512 MiB at the default sizes. More help the mixture."""

_bayesian = partial(EstimatorSpec, slow=True, whole_band=True, needs="past", flags=("noise_var",))
_pursuit = partial(EstimatorSpec, batched=True, flags=("sparsity",))
_trained = partial(EstimatorSpec, whole_band=True, flags=("train_channels",))

ESTIMATORS = {
    "ls": EstimatorSpec("LS", lambda known: LeastSquares(), batched=True),
    "cosamp": _pursuit(
        "CoSaMP (oracle K)", lambda known: CoSaMP(sparsity=known.active_coefficients), slow=True
    ),
    "omp": _pursuit(
        "OMP (oracle K)", lambda known: OMP(sparsity=known.active_coefficients), slow=True
    ),
    "j-omp": _pursuit("J-OMP (oracle K)", _joint_omp, slow=True, flags=("users",)),
    "kalman": EstimatorSpec("Kalman, white prior", _white_kalman, "past", slow=True, batched=True),
    "s-cosamp": _pursuit("S-CoSaMP", lambda known: SCoSaMP(sparsity=known.sparsity)),
    "s-cosamp-shared": _pursuit("S-CoSaMP across users", _shared_scosamp, flags=("users",)),
    "s-cosamp-oracle": _pursuit(
        "S-CoSaMP (oracle K)", lambda known: SCoSaMP(sparsity=known.active_taps)
    ),
    "s-cosamp-fixed": _pursuit(
        "S-CoSaMP (fixed K)",
        lambda known: SCoSaMP(sparsity=known.sparsity or known.fixed_sparsity),
        flags=("sparsity", "fixed_sparsity"),
    ),
    "algorithm-1": _pursuit(
        "Algorithm 1, energy score (oracle K)",
        lambda known: SCoSaMP(sparsity=known.active_taps, refit=False),
    ),
    "algorithm-1-printed": _pursuit(
        "Algorithm 1 as printed (oracle K)",
        lambda known: SCoSaMP(sparsity=known.active_taps, refit=False, score="sum"),
    ),
    "tracker": EstimatorSpec(
        "Tracker",
        lambda known: Tracker(noise_var=known.noise_var),
        "past",
        batched=True,
        flags=("noise_var",),
    ),
    "angle-delay": _bayesian("Angle-delay", lambda known: AngleDelay(**known.bayesian_arguments)),
    "learned": _bayesian(
        "Learned",
        lambda known: LearnedEstimator(known.weights, **known.bayesian_arguments),
        flags=("noise_var", "weights"),
    ),
    "auto": _bayesian("Auto", lambda known: Auto(**known.bayesian_arguments), needs="all"),
    "lmmse": _trained("LMMSE, learned covariance", lambda known: known.trained(CovarianceLMMSE)),
    "gmm": _trained("LMMSE, learned mixture", lambda known: known.trained(MixtureLMMSE)),
    "oracle-ls": EstimatorSpec(
        "Oracle LS", lambda known: LeastSquares(known.oracle.support), batched=True
    ),
    "oracle-lmmse": EstimatorSpec("Oracle LMMSE", _oracle_lmmse, batched=True),
    "oracle-kalman": EstimatorSpec("Oracle Kalman", _oracle_kalman, "past", slow=True),
    "oracle-paths": EstimatorSpec(
        "Oracle LMMSE on the true paths",
        deferred("torchcsi.estimators.baselines.oracle_paths:build"),
        "all",
        slow=True,
        whole_band=True,
    ),
}
