"""The estimators that sweeps and `recover` know by name."""

from collections.abc import Callable
from dataclasses import dataclass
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
from torchcsi.estimators.baselines.oracle_paths import OraclePaths
from torchcsi.estimators.greedy.cosamp import CoSaMP
from torchcsi.estimators.greedy.omp import OMP
from torchcsi.estimators.greedy.scosamp import SCoSaMP
from torchcsi.estimators.learned.estimator import LearnedEstimator
from torchcsi.estimators.offgrid.angle_delay import AngleDelay
from torchcsi.estimators.told import Told
from torchcsi.estimators.tracking.tracker import Tracker
from torchcsi.sensing.operator import Operators, PilotOperator


@dataclass(frozen=True)
class Kind:
    """An estimator's label and maker.

    Attributes:
        needs: the slots that the estimate of one slot depends on.
        slow: whether a sweep gives it fewer trials, and one slot of each if it needs no others.
        whole_band: whether it models delays outside taps 0..L-1.
        trained: whether it learns from training channels.
    """

    label: str
    build: Callable[[Told], Estimator]
    needs: Literal["slot", "past", "all"] = "slot"
    slow: bool = False
    whole_band: bool = False
    trained: bool = False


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


def _joint_omp(told: Told) -> Estimator:
    users, ports = told.num_users, told.array.num_ports
    support = _grouped(told.oracle.support, users)
    own, common = ports * support.sum(-1), ports * support.all(2).sum(-1, keepdim=True)
    return _in_groups(
        users, lambda t: OMP(sparsity=own[:, t], num_users=users, common_sparsity=common[:, t])
    )


def _shared_scosamp(told: Told) -> Estimator:
    return _in_groups(told.num_users, lambda _: SCoSaMP(num_users=told.num_users))


def _white_kalman(told: Told) -> Estimator:
    truth = told.oracle
    return WhiteKalman(
        tap_power=truth.mean_tap_power, correlation=truth.persistence, noise_var=truth.noise_var
    )


TRAINING_CHANNELS = 1024
"""What the trained methods learn from: 512 MiB at the default sizes. More help the mixture."""

GROUPED = ("j-omp", "s-cosamp-shared")
"""The methods that work on whole groups of users."""

KINDS = {
    "ls": Kind("LS", lambda told: LeastSquares()),
    "cosamp": Kind("CoSaMP (oracle K)", lambda told: CoSaMP(sparsity=told.entries), slow=True),
    "omp": Kind("OMP (oracle K)", lambda told: OMP(sparsity=told.entries), slow=True),
    "j-omp": Kind("J-OMP (oracle K)", _joint_omp, slow=True),
    "kalman": Kind("Kalman, white prior", _white_kalman, "past", slow=True),
    "s-cosamp": Kind("S-CoSaMP", lambda told: SCoSaMP(sparsity=told.sparsity)),
    "s-cosamp-shared": Kind("S-CoSaMP across users", _shared_scosamp),
    "s-cosamp-oracle": Kind("S-CoSaMP (oracle K)", lambda told: SCoSaMP(sparsity=told.taps)),
    "s-cosamp-fixed": Kind(
        "S-CoSaMP (fixed K)", lambda told: SCoSaMP(sparsity=told.fixed_sparsity)
    ),
    "algorithm-1": Kind(
        "Algorithm 1, energy score (oracle K)",
        lambda told: SCoSaMP(sparsity=told.taps, refit=False),
    ),
    "algorithm-1-printed": Kind(
        "Algorithm 1 as printed (oracle K)",
        lambda told: SCoSaMP(sparsity=told.taps, refit=False, score="sum"),
    ),
    "tracker": Kind("Tracker", lambda told: Tracker(noise_var=told.noise_var), "past"),
    "angle-delay": Kind(
        "Angle-delay", lambda told: AngleDelay(**told.off_grid), "past", slow=True, whole_band=True
    ),
    "learned": Kind(
        "Learned",
        lambda told: LearnedEstimator(told.weights, **told.off_grid),
        "past",
        slow=True,
        whole_band=True,
    ),
    "auto": Kind("Auto", lambda told: Auto(**told.off_grid), "all", slow=True, whole_band=True),
    "lmmse": Kind(
        "LMMSE, learned covariance",
        lambda told: told.trained(CovarianceLMMSE),
        whole_band=True,
        trained=True,
    ),
    "gmm": Kind(
        "LMMSE, learned mixture",
        lambda told: told.trained(MixtureLMMSE),
        whole_band=True,
        trained=True,
    ),
    "oracle-ls": Kind("Oracle LS", lambda told: LeastSquares(told.oracle.support)),
    "oracle-lmmse": Kind(
        "Oracle LMMSE", lambda told: OracleLMMSE(told.oracle.tap_power, told.oracle.noise_var)
    ),
    "oracle-kalman": Kind(
        "Oracle Kalman",
        lambda told: OracleKalman(
            told.oracle.support, told.oracle.correlation, told.oracle.noise_var
        ),
        "past",
        slow=True,
    ),
    "oracle-paths": Kind(
        "Oracle LMMSE on the true paths",
        lambda told: OraclePaths(told.oracle.paths(), told.oracle.noise_var),
        "all",
        slow=True,
        whole_band=True,
    ),
}
