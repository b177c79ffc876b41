"""What the training of a codec can be told. Imports no torch."""

from dataclasses import dataclass
from pathlib import Path

from torchcsi.learning.options import Schedule
from torchcsi.learning.pursuit.options import ChannelKind
from torchcsi.options import UsualFloat, UsualInt


@dataclass(frozen=True, kw_only=True)
class CodecOptions(Schedule):
    """The codec and its data"""

    model: str = "transformer"
    """pursuit, a baseline (csinet, transformer), or your own as file.py:Class."""
    bits: int = 62
    """The payload per layer. The pursuit codec serves them all, and is compared at this one."""
    weights: Path | None = None
    """A file of weights to start from. For the pursuit codec, 'shipped' takes those shipped."""
    dataset: Path | None = None
    """A folder that `torchcsi dataset` wrote. Without it, the UEs are drawn at the start."""
    ues: int | None = None
    """UEs to draw for training: 8192 of a model, or the first 70% of a file."""
    slots: int | None = None
    """Consecutive reports of a UE: 1 without memory; with it 8, or all that a file has."""
    subbands: int | None = None
    """Equal parts of the band: 13, unless a file has subbands."""
    layers: int | None = None
    """Layers of each UE: 2, or 1 for UEs with one antenna."""
    mix: tuple[ChannelKind, ...] | None = None
    """For pursuit, which trains on a mix of its own: the kinds of channel in it; by default all."""
    least_bits: int | None = None
    """For pursuit: the smallest payload per layer to train for; 40."""
    most_bits: int | None = None
    """For pursuit: the largest; 300."""
    episode_slots: tuple[int, ...] | None = None
    """For pursuit: the lengths of the episodes that the steps take in turn; 1 is a first report."""
    steps: int = UsualInt(4000)
    """Gradient steps. The pursuit codec has its own default, here and in the next three flags."""
    batch_size: int = UsualInt(64)
    """UEs in a step, on each device."""
    learning_rate: float = UsualFloat(3e-3)
    """Of Adam, at its peak."""
    validate_every: int = UsualInt(250)
    """Steps between validations and checkpoints."""
    validation_trials: int = UsualInt(256)
    """UEs in a validation, if so many are held out."""
    test_trials: int = 256
    """Unseen UEs in the final comparison with eType II, if so many are held out."""
