"""What a training of the pursuit codec can be told. Imports no torch."""

from dataclasses import dataclass
from typing import Literal

from torchcsi.checks import MAX_TRIALS, require, require_range
from torchcsi.learning.options import Schedule

ChannelKind = Literal["dense-urban", "uma", "umi", "sparse"]

_EPISODE_SLOTS = (1, 32, 24, 1, 40, 5, 1, 28, 32, 1, 20, 36, 1, 10, 30, 1, 26, 34, 1, 3)


@dataclass(frozen=True, kw_only=True)
class PursuitOptions(Schedule):
    """What the pursuit codec trains on"""

    steps: int = 5000
    """Gradient steps."""
    batch_size: int = 16
    """UEs in a step, on each device. Each sends one report."""
    learning_rate: float = 5e-3
    """Of Adam, at its peak."""
    validate_every: int = 1000
    """Steps between validations and checkpoints."""
    validation_trials: int = 16
    """UEs in a validation."""
    array: str = "2x8x2"
    """The panel of most episodes. The others have panels of 8 to 64 ports."""
    subbands: int = 13
    """The subbands of those episodes."""
    least_bits: int = 40
    """The smallest payload per layer."""
    most_bits: int = 300
    """The largest payload per layer."""
    kinds: tuple[ChannelKind, ...] = ("dense-urban", "uma", "umi", "sparse")
    """The kinds of channel in the mix. All but sparse need the extra 'sionna'."""
    episode_slots: tuple[int, ...] = _EPISODE_SLOTS
    """The lengths of the episodes that the steps take in turn. More of 1 favour first reports."""
    num_ues: int = 4096
    """UEs of dense-urban whose rays are drawn; UMa and UMi get a quarter as many each."""

    def check(self) -> None:
        super().check()
        require_range("num_ues", self.num_ues, 1, MAX_TRIALS)
        require(self.episode_slots, "episode_slots needs at least one length")
        for slots in self.episode_slots:
            require_range("episode_slots", slots, 1, 1000)
        require(self.kinds, "the mix needs at least one kind of channel")
        require(
            self.least_bits <= self.most_bits,
            f"least_bits is {self.least_bits}, which is more than most_bits, {self.most_bits}",
        )
        require(
            self.precision == "32-true",
            "the pursuit codec trains in single precision; leave out --precision",
        )
