"""The estimators that a sweep knows by name, and what each is told."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from torchcsi.checks import InputError, require
from torchcsi.estimators.offgrid.angle_delay import AngleDelay
from torchcsi.estimators.auto import Auto
from torchcsi.estimators.base import Estimate, Estimator
from torchcsi.estimators.greedy.cosamp import CoSaMP
from torchcsi.estimators.baselines.kalman import WhiteKalman
from torchcsi.estimators.greedy.omp import OMP
from torchcsi.estimators.baselines.oracle import LeastSquares, OracleLMMSE
from torchcsi.estimators.baselines.oracle_kalman import OracleKalman
from torchcsi.estimators.greedy.scosamp import SCoSaMP
from torchcsi.estimators.tracking.tracker import Tracker
from torchcsi.sensing.operator import Operators, PilotOperator

SCHEMES = ("joint", "conventional", "differential", "adaptive")


@dataclass(frozen=True)
class Told:
    """What a baseline may be told. The first field is for oracles only.

    Attributes:
        tap_power: [B, T, L], each tap's variance on one antenna; zero off the support.
        noise_var: of one pilot.
        mean_tap_power: the channel's power spread over all taps.
        correlation: of the amplitudes from slot to slot.
        persistence: of the whole channel, which also loses the taps that die.
        fixed_sparsity: K of the methods that fix it.
        num_antennas: M.
        num_users: U, the users that are consecutive in B and served together.
        learned_lmmse: gives the estimator whose covariance comes from training channels.
    """

    tap_power: Tensor
    noise_var: float
    mean_tap_power: float
    correlation: float
    persistence: float
    fixed_sparsity: int
    num_antennas: int
    num_users: int
    learned_lmmse: Callable[[], Estimator]

    @property
    def support(self) -> Tensor:
        return self.tap_power > 0

    @property
    def taps(self) -> Tensor:
        return self.support.sum(-1)

    @property
    def entries(self) -> Tensor:
        return self.taps * self.num_antennas


@dataclass(frozen=True)
class Kind:
    """An estimator's label and maker; the slots that an estimate needs; whether it is slow."""

    label: str
    build: Callable[[Told], Estimator]
    needs: Literal["slot", "past", "all"] = "slot"
    slow: bool = False


def _joint_omp(told: Told) -> Estimator:
    def grouped(x: Tensor) -> Tensor:
        return x.unflatten(0, (-1, told.num_users)).transpose(1, 2)

    sparsity = grouped(told.entries)
    common = grouped(told.support).all(2).sum(-1, keepdim=True) * told.num_antennas

    def solve(y: Tensor, theta: PilotOperator, slots: slice) -> Tensor:
        pursuit = OMP(
            sparsity=sparsity[:, slots], num_users=told.num_users, common_sparsity=common[:, slots]
        )
        return pursuit(grouped(y)[:, slots], theta).channel.transpose(1, 2).flatten(0, 1)

    def estimate(y: Tensor, theta: Operators) -> Estimate:
        if isinstance(theta, PilotOperator):
            return Estimate(solve(y, theta, slice(None)))
        return Estimate(torch.cat([solve(y, op, slice(t, t + 1)) for t, op in enumerate(theta)], 1))

    return estimate


def _white_kalman(told: Told) -> Estimator:
    return WhiteKalman(
        tap_power=told.mean_tap_power, correlation=told.persistence, noise_var=told.noise_var
    )


KINDS = {
    "ls": Kind("LS", lambda told: LeastSquares()),
    "cosamp": Kind("CoSaMP (oracle K)", lambda told: CoSaMP(sparsity=told.entries), slow=True),
    "omp": Kind("OMP (oracle K)", lambda told: OMP(sparsity=told.entries), slow=True),
    "j-omp": Kind("J-OMP (oracle K)", _joint_omp, slow=True),
    "kalman": Kind("Kalman, white prior", _white_kalman, needs="past"),
    "s-cosamp": Kind("S-CoSaMP", lambda told: SCoSaMP()),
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
    "tracker": Kind("Tracker", lambda told: Tracker(), needs="past"),
    "angle-delay": Kind("Angle-delay", lambda told: AngleDelay(), needs="past"),
    "auto": Kind("Auto", lambda told: lambda y, theta: Auto().diagnose(y, theta)[0], needs="all"),
    "lmmse": Kind("LMMSE, learned covariance", lambda told: told.learned_lmmse()),
    "oracle-ls": Kind("Oracle LS", lambda told: LeastSquares(told.support)),
    "oracle-lmmse": Kind("Oracle LMMSE", lambda told: OracleLMMSE(told.tap_power, told.noise_var)),
    "oracle-kalman": Kind(
        "Oracle Kalman",
        lambda told: OracleKalman(told.support, told.correlation, told.noise_var),
        needs="past",
    ),
}


@dataclass(frozen=True)
class Method:
    """An estimator under a scheme."""

    estimator: str
    scheme: str
    kind: Kind

    @classmethod
    def named(cls, text: str) -> "Method":
        """Parse ESTIMATOR or ESTIMATOR@SCHEME."""
        name, scheme = text.rsplit("@", 1) if "@" in text else (text, "joint")
        require(scheme in SCHEMES, f"unknown scheme {scheme!r}; known: {', '.join(SCHEMES)}")
        require(
            name in KINDS or ":" in name,
            f"unknown method {name!r}; known: {', '.join(KINDS)}, or file.py:function",
        )
        method = cls(name, scheme, KINDS.get(name) or _users_own(name))
        require(
            not (
                method.nested and name in KINDS and (method.kind.needs != "slot" or name == "lmmse")
            ),
            f"{name} cannot recover a change, as the {scheme} scheme needs",
        )
        return method

    @property
    def name(self) -> str:
        return self.estimator if self.scheme == "joint" else f"{self.estimator}@{self.scheme}"

    @property
    def label(self) -> str:
        return f"{self.kind.label}, {self.scheme}"

    @property
    def nested(self) -> bool:
        """Whether the scheme uses Ω⁰ ⊃ Ω."""
        return self.scheme in ("differential", "adaptive")

    def build(self, told: Told, wanted: Tensor | None = None) -> Estimator:
        """The estimator. It gets zeros in the slots that those `wanted` [B, T] do not need."""
        if wanted is None or self.kind.needs == "all":
            return self.kind.build(told)
        if self.kind.needs == "past":
            wanted = wanted.flip(1).cumsum(1).flip(1) > 0
        mask = wanted[..., None]
        estimator = self.kind.build(replace(told, tap_power=told.tap_power * mask))
        return lambda y, theta: estimator(y * mask, theta)


def _users_own(name: str) -> Kind:
    place, attribute = name.rsplit(":", 1)
    try:
        if place.endswith(".py"):
            require(Path(place).is_file(), f"method {name!r}: {place} is not a file")
            spec = importlib.util.spec_from_file_location(f"_method_{Path(place).stem}", place)
            assert spec is not None and spec.loader is not None
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        else:
            module = importlib.import_module(place)
    except ImportError as error:
        raise InputError(f"method {name!r}: {error}") from None
    function = getattr(module, attribute, None)
    if not callable(function):
        raise InputError(f"method {name!r}: {place} has no function {attribute!r}")

    def estimate(y: Tensor, theta: Operators) -> Estimate:
        result = function(y, theta)
        result = Estimate(result) if isinstance(result, Tensor) else result
        first = theta if isinstance(theta, PilotOperator) else theta[0]
        shape = (*y.shape[:-1], first.num_antennas, first.num_taps)
        require(
            isinstance(result, Estimate) and result.channel.shape == shape,
            f"method {name!r} must return an Estimate or taps of shape {list(shape)}",
        )
        return result

    return Kind(attribute, lambda told: estimate, needs="all")
