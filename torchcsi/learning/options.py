"""What a training run can be told. Imports no torch."""

from dataclasses import dataclass
from typing import Literal

from torchcsi.checks import MAX_TRIALS, require_range
from torchcsi.feedback.echo.options import PilotBudget


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """Training"""

    steps: int = 200
    """Gradient steps."""
    batch_size: int = 32
    """Channels in a step, on each device."""
    learning_rate: float = 0.1
    """Of Adam, for the placement; the other parameters follow in proportion."""
    validate_every: int = 25
    """Steps between validations and checkpoints."""
    validation_trials: int = 256
    """Channels in a validation."""
    test_trials: int = 1024
    """Unseen channels in the final comparison."""
    devices: int = 1
    """Processes on each host, joined by DDP."""
    num_nodes: int = 1
    """Hosts."""
    precision: Literal["32-true", "64-true"] = "32-true"
    """Lightning's precision."""
    seed: int = 0
    """Addresses every random draw."""

    def check(self) -> None:
        """Refuse counts out of range."""
        counts = ("steps", "batch_size", "validate_every", "validation_trials", "test_trials")
        for name in (*counts, "devices", "num_nodes"):
            require_range(name, getattr(self, name), 1, MAX_TRIALS)
        require_range("learning_rate", self.learning_rate, 1e-12, 1e3)
        require_range("seed", self.seed, 0)


@dataclass(frozen=True, kw_only=True)
class PilotOptions(Schedule, PilotBudget):
    """What to learn"""

    overhead: float = 0.2
    """Overhead, as a fraction of N."""
    snr: float = 20.0
    """SNR in dB during training."""
    symbols: Literal["random-phase", "cyclic-shift"] = "cyclic-shift"
    """The pilot symbols, or where learning them starts."""
    learn: tuple[Literal["placement", "symbols", "power"], ...] = ("placement",)
    """What to learn. The total pilot power stays fixed."""
    beams: int | None = None
    """The rank of learned symbols; if None, the one that suits the training channels best."""
    scheme: Literal["joint", "differential"] = "joint"
    """The scheme to train through; differential gives a nested design."""
    digital: int | None = None
    """Quantise the feedback to this many bits per real value; analog if None."""
    estimator: str | None = None
    """In place of S-CoSaMP: learned, or your own differentiable file.py:function from (y, theta)
    to taps or an Estimate. Only the pilots are trained."""
    depth: int = 1
    """Iterations of the unrolled estimator."""
    sparsity: int | None = None
    """K of the unrolled estimator; if None, each training channel's own."""
    polish_passes: int = 1
    """Rounds of moving single pilots after the steps; for the placement of cyclic shifts only."""
    polish_trials: int = 1024
    """Channels on which those moves are judged."""
    test_snrs: tuple[float, ...] = (0, 10, 20, 30)
    """Its SNRs in dB."""


@dataclass(frozen=True, kw_only=True)
class EstimatorOptions(Schedule):
    """What to train on"""

    steps: int = 3000
    """Gradient steps."""
    batch_size: int = 3
    """Channels in a step, on each device."""
    learning_rate: float = 4e-3
    """Of Adam, at its peak."""
    validate_every: int = 100
    """Steps between validations and checkpoints."""
    validation_trials: int = 16
    """Channels in a validation."""
    test_trials: int = 240
    """Unseen channels in the final comparison of learned pilots."""
    overheads: tuple[float, ...] = (0.05, 0.1, 0.2, 0.2, 0.07, 0.15)
    """Each step draws one of these overheads."""
    snrs: tuple[float, ...] = (20, 20, 20, 20, 0, 10, 30)
    """Each step draws one of these SNRs in dB."""
    learn_pilots: bool = False
    """Also learn the pilot symbols, for the first overhead and the first SNR."""
