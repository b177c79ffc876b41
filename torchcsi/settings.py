"""What each command can be told. Imports no torch, so that `--help` is quick."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

from tyro.conf import Positional

NUM_SUBCARRIERS = 2048
NUM_ANTENNAS = 32
NUM_TAPS = 64

Order = Literal["ascending", "fft"]


@dataclass(frozen=True, kw_only=True)
class ChannelFileSettings:
    """How to read a file of channels."""

    variable: str | None = None
    """The array to use in a channel file that holds several."""
    axes: str | None = None
    """Its axes in order, joined by commas: batch, slot, antenna, subcarrier or tap, complex."""
    subcarrier_order: Order = "ascending"
    """Order of its subcarriers; fft has DC first."""
    num_subcarriers: int | None = None
    """N: 2048, or the file's."""
    subcarrier_spacing: float = 15e3
    """In Hz, for channels given as paths."""
    num_taps: int | None = None
    """L: 64, or fewer for a narrow band, or a file's own taps up to N/8."""


@dataclass(frozen=True, kw_only=True)
class ChannelSettings(ChannelFileSettings):
    """The channels and the band, for sweeps and training alike."""

    channels: Path | None = None
    """A file of your own channels."""
    channel: str = "paper"
    """A model: paper, or with the extra 'sionna' cdl-a..e, tdl-a..e, uma, umi."""
    num_antennas: int | None = None
    """M: 32, or the file's."""
    activity: float = 0.1
    """μ, the probability that a tap is active."""
    death_probability: float = 0.16
    """p01, the probability that an active tap is off one slot later."""
    doppler_hz: float = 10.0
    """Doppler frequency of the paper's channel."""
    slot_seconds: float = 0.5e-3
    """Slot length."""
    rho: float | None = None
    """Slot-to-slot correlation of the paper's channel, in place of J0(2π·doppler·slot)."""
    carrier_hz: float = 2.1e9
    """Carrier frequency of 3GPP channels."""
    delay_spread: float = 100e-9
    """In seconds, of CDL and TDL channels."""
    speed: float = 3.3
    """In m/s, of users in 3GPP channels."""
    guard: tuple[int, int] = (0, 0)
    """Subcarriers without pilots at the low and the high edge."""
    period: int = 3
    """R, the slots between initialisations of the differential scheme."""
    initial_ratio: float | None = None
    """P⁰/P of the differential scheme: 2, or as near as the band allows."""
    seed: int = 0
    """Addresses every random draw."""
    device: str = "auto"
    """cpu, cuda or cuda:N; auto takes CUDA when present."""
    quick: bool = False
    """The same sizes with far less work."""


@dataclass(frozen=True, kw_only=True)
class SweepSettings(ChannelSettings):
    """What the NMSE and the rate sweep share."""

    methods: tuple[str, ...] = ()
    """ESTIMATOR or ESTIMATOR@SCHEME, as in docs/sweeps.md; your own as file.py:function."""
    snrs: tuple[float, ...] = (0, 5, 10, 15, 20, 25, 30)
    """SNRs in dB."""
    overheads: tuple[float, ...] = (0.1, 0.15, 0.2, 0.3, 0.4, 0.7)
    """Overheads, as fractions of N."""
    snr: float = 20.0
    """The SNR in dB at which overheads are compared."""
    snr_definition: Literal["per-pilot", "paper"] = "per-pilot"
    """paper divides the energy of all P pilots by the noise of one."""
    digital: int | None = None
    """Quantise all feedback to this many bits a real value; analog if None."""
    trials: int = 24
    """Independent user channels, rounded up to whole groups of users."""
    ci_width: float | None = None
    """Add trials until each 95% interval is at most this wide (dB, or bit/s/Hz)."""
    max_trials: int = 10000
    """Where --ci-width gives up."""
    slots: int | None = None
    """Slots in a trial, from a cold start: 6, or all that a file has."""
    warm_up: int = 0
    """Slots at the start that are not scored."""
    score_slots: Literal["auto", "all", "one"] = "auto"
    """Score all slots of a trial, or one in rotation; auto is one if CoSaMP or OMP takes part."""
    users: int = 4
    """U, served together in the rate and grouped by J-OMP."""
    symbols: Literal["random-phase", "cyclic-shift"] = "random-phase"
    """Pilot symbols."""
    placement: Literal["random", "even", "balanced"] = "random"
    """Pilot placement."""
    fresh_pilots: bool = False
    """Other pilots in each slot; the differential scheme keeps its own."""
    pilots: Path | None = None
    """A pilot design, which also fixes the overhead."""
    sparsity: int = 6
    """K of the methods with a fixed K."""
    change_sparsity: int = 2
    """Their K' in the differential scheme."""
    threshold: float = 2.0
    """Residual over noise at which the adaptive scheme initialises again."""
    train_channels: Path | None = None
    """Channels from which lmmse learns its covariance; a model supplies its own."""
    reference: str | None = None
    """One of the methods: also report each method's paired NMSE gap to it."""
    out: Path = Path("results")
    """Folder for the results."""
    processes: int | None = None
    """Processes that share the blocks on a CPU, without torchrun: one a core, up to 4."""
    restart: bool = False
    """Discard an unfinished sweep in --out instead of resuming it."""
    replot: bool = False
    """Only redraw the results saved in --out."""


@dataclass(frozen=True, kw_only=True)
class NmseSettings(SweepSettings):
    """Compare the NMSE of estimators and feedback schemes."""

    QUICK: ClassVar[dict[str, Any]] = {
        "trials": 12,
        "snrs": (0, 10, 20),
        "overheads": (0.2, 0.4),
    }

    overhead: float = 0.4
    """The overhead at which SNRs and --bits are compared."""
    figures: tuple[Literal["snr", "overhead", "snapshot"], ...] = ("snr", "overhead", "snapshot")
    """The figures to make."""
    bits: tuple[int, ...] = ()
    """Also plot NMSE against feedback bits, with these bits a real value."""
    target_nmse: float = -20.0
    """Report the smallest overhead that reaches this NMSE in dB."""


@dataclass(frozen=True, kw_only=True)
class RateSettings(SweepSettings):
    """Compare the multi-user downlink rate with that of perfect CSIT."""

    QUICK: ClassVar[dict[str, Any]] = {"trials": 12, "snrs": (0, 15, 30)}

    snrs: tuple[float, ...] = (0, 10, 20, 30)
    """SNRs in dB, of pilots and data alike."""
    overheads: tuple[float, ...] = (0.4, 0.7)
    """Overheads, as fractions of N."""
    target_rate: float | None = None
    """Report the smallest overhead that reaches this sum rate in bit/s/Hz at --snr."""


@dataclass(frozen=True, kw_only=True)
class TrainSettings(ChannelSettings):
    """Learn pilots through an unrolled S-CoSaMP."""

    QUICK: ClassVar[dict[str, Any]] = {
        "steps": 20,
        "polish_trials": 128,
        "validate_every": 10,
        "validation_trials": 64,
        "test_trials": 64,
        "test_snrs": (20,),
    }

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
    steps: int = 200
    """Gradient steps."""
    batch_size: int = 32
    """Channels in a step, on each device."""
    learning_rate: float = 0.1
    """Of Adam, for the placement; the other parameters follow in proportion."""
    depth: int = 1
    """Iterations of the unrolled estimator."""
    sparsity: int | None = None
    """K of the unrolled estimator; if None, each training channel's own."""
    polish_passes: int = 1
    """Rounds of moving single pilots after the steps; for the placement of cyclic shifts only."""
    polish_trials: int = 1024
    """Channels on which those moves are judged."""
    validate_every: int = 25
    """Steps between validations and checkpoints."""
    validation_trials: int = 256
    """Channels in a validation."""
    test_trials: int = 1024
    """Unseen channels in the final comparison."""
    test_snrs: tuple[float, ...] = (0, 10, 20, 30)
    """Its SNRs in dB."""
    devices: int = 1
    """Processes on each host, joined by DDP."""
    num_nodes: int = 1
    """Hosts."""
    precision: Literal["32-true", "64-true"] = "32-true"
    """Lightning's precision."""
    out: Path = Path("runs/pilots")
    """Folder for the design, the checkpoint, the comparison and TensorBoard's events."""
    resume: Path | None = None
    """A checkpoint to go on from, such as OUT/last.ckpt; pass the same other flags."""


@dataclass(frozen=True, kw_only=True)
class RecoverSettings:
    """Estimate channels from a file of fed-back pilots."""

    input: Positional[Path]
    """Holds y, subcarriers, pilots, num_subcarriers, num_taps and, if known, noise_var."""
    out: Path
    """An .npz or .mat file; h is the estimate."""
    method: Literal[
        "auto", "s-cosamp", "tracker", "angle-delay", "lmmse", "ls", "cosamp", "omp"
    ] = "auto"
    """The estimator."""
    domain: Literal["delay", "frequency"] = "delay"
    """Write L taps, or N subcarriers. Only frequency holds energy outside taps 0..L-1."""
    sparsity: int | None = None
    """K in taps: needed by cosamp and omp, optional for s-cosamp."""
    noise_var: float | None = None
    """Noise variance of one pilot, in place of the file's."""
    num_taps: int | None = None
    """L, in place of the file's."""
    pilots: Path | None = None
    """Take subcarriers, pilots and num_subcarriers from this file."""
    variable: str | None = None
    """The name of y in the file."""
    axes: str | None = None
    """The axes of y in order, joined by commas: batch, slot, pilot, complex."""
    pilot_axes: str | None = None
    """The axes of the symbols: slot, pilot, antenna, complex."""
    one_based: bool = False
    """Subcarriers count from one, as in MATLAB."""
    subcarrier_order: Order = "ascending"
    """Order of the subcarrier indices and of the output; fft has DC first."""
    train_channels: Path | None = None
    """For lmmse: channels from which it learns its covariance."""
    train_variable: str | None = None
    """The array to use in that file."""
    train_axes: str | None = None
    """Its axes: batch, slot, antenna, subcarrier or tap, complex."""
    subcarrier_spacing: float = 15e3
    """In Hz, for training channels given as paths."""
    device: str = "auto"
    """cpu, cuda or cuda:N; auto takes CUDA when present."""


@dataclass(frozen=True, kw_only=True)
class InspectSettings(ChannelFileSettings):
    """List what a file holds, and plot whether its channels suit sparse recovery."""

    input: Positional[Path]
    """The file."""
    out: Path = Path("results")
    """Folder for the plot."""


@dataclass(frozen=True, kw_only=True)
class SpeedSettings:
    """Measure time, memory and NMSE of the estimators and their peers in one run."""

    QUICK: ClassVar[dict[str, Any]] = {"trials": 128, "slow_trials": 4, "repeats": 1}

    groups: tuple[Literal["random-phase", "cyclic-shift", "tracking", "other", "scaling"], ...] = (
        "random-phase",
        "cyclic-shift",
        "tracking",
        "other",
    )
    """The groups of cases to run."""
    trials: int = 1024
    """Channels for the fast estimators."""
    slow_trials: int = 32
    """The first so many of them go to the slow ones; NMSE is compared on these."""
    repeats: int = 3
    """Timed runs of each case; the quickest counts."""
    seed: int = 0
    """Addresses every random draw."""
    device: str = "auto"
    """cpu, cuda or cuda:N; auto takes CUDA when present."""
    quick: bool = False
    """The same sizes with far less work."""
    out: Path = Path("results")
    """Folder for the results."""
