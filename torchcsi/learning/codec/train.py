"""Trains a baseline or the user's codec, saves its weights, and compares it with eType II."""

from typing import Any

import torch
from torch import Tensor

from torchcsi.checks import require
from torchcsi.datasets.splits import TRAIN, VALIDATION
from torchcsi.feedback.trained import load_codec, new_codec, save_codec
from torchcsi.io.formats.records import versions
from torchcsi.learning.codec.comparison import compare_with_etype2
from torchcsi.learning.codec.data import CodecData
from torchcsi.learning.codec.module import CodecLearner
from torchcsi.learning.codec.options import CodecOptions
from torchcsi.learning.data import NumberedBatches
from torchcsi.learning.fit import Run, fit
from torchcsi.tensors import seeded

_STREAM = 10  # keeps these draws apart from the others of the same seed


def train_codec(kind: Any, data: CodecData, options: CodecOptions, run: Run) -> None:
    """Start or resume training the class `kind`. Everything is written into `run.folder`."""
    options.check()
    path = run.folder / "weights.npz"
    num_layers = data.read(VALIDATION, torch.arange(1)).shape[2]
    budget = options.bits * num_layers if kind.joint_layers else options.bits
    codec = new_codec(kind, data.array, data.subbands, budget, options.seed)
    require(codec.bits <= budget, f"{kind.__name__} needs {codec.bits} bits; raise --bits")
    require(list(codec.parameters()), f"{kind.__name__} has no parameters to train")
    if options.weights is not None:
        start: Any = load_codec(options.weights, kind)
        require(
            (start.array, start.subbands, start.bits) == (codec.array, codec.subbands, codec.bits),
            f"{options.weights} is for {start.array}, {start.subbands} subbands "
            f"and {start.bits} bits",
        )
        codec.load_state_dict(start.state_dict())

    def training_batch(number: int) -> Tensor:
        generator = seeded(options.seed, _STREAM, number)
        samples = torch.randint(data.sizes[TRAIN], (options.batch_size,), generator=generator)
        return data.read(TRAIN, samples)

    def make() -> tuple[CodecLearner, NumberedBatches]:
        validation = data.in_batches(VALIDATION, options.validation_trials, options.batch_size)
        batches = NumberedBatches(
            training_batch,
            lambda number: data.read(VALIDATION, validation[number]),
            len(validation),
        )
        return CodecLearner(codec, options), batches

    def save(learner: Any, steps: int) -> None:
        metadata = {
            "command": run.command,
            "steps_done": steps,
            "channel": data.description,
            "versions": versions(),
        }
        save_codec(learner.codec, budget, path, metadata)

    if fit(make, save, options, run) is None:
        return  # this is not the first process
    trained = load_codec(path, kind)
    label = options.model.rsplit(":", 1)[-1]
    compare_with_etype2(trained, label, options.bits, data, options.test_trials, run.folder)
    print(f"The weights are {path}. Compare them with --codecs {options.model}@{path}")
