"""Trains the pursuit codec and saves its weights."""

from functools import cache
from pathlib import Path
from typing import Any

from torchcsi.channels.array import as_array
from torchcsi.checks import require_range
from torchcsi.datasets.splits import TRAIN, VALIDATION
from torchcsi.feedback.codebooks.config import MOST_SUBBANDS
from torchcsi.feedback.pursuit.codec import MOST_PORTS
from torchcsi.feedback.pursuit.network import PursuitNetwork
from torchcsi.feedback.pursuit.payload import LEAST_BITS
from torchcsi.feedback.pursuit.weights import load_weights, save_weights
from torchcsi.io.formats.records import plain, versions
from torchcsi.learning.data import NumberedBatches
from torchcsi.learning.fit import Run, fit
from torchcsi.learning.pursuit.lanes import Lanes, TrainingReport
from torchcsi.learning.pursuit.mix import STREAM, Mix
from torchcsi.learning.pursuit.module import PursuitLearner
from torchcsi.learning.pursuit.options import PursuitOptions
from torchcsi.tensors import seeded

_VALIDATION_EPISODES = 4
_VALIDATION_SLOTS = 8


def train_pursuit(options: PursuitOptions, weights: Path | None, run: Run) -> Path | None:
    """Start from `weights`, or from scratch, or resume.

    Returns the file of weights in `run.folder` on the first process, and None on the others.
    """
    options.check()
    require_range("least_bits", options.least_bits, LEAST_BITS)
    require_range("subbands", options.subbands, 1, MOST_SUBBANDS)
    require_range("the array's ports", as_array(options.array).num_ports, 1, MOST_PORTS)
    path = run.folder / "weights.npz"
    metadata: dict[str, Any] = {
        "command": run.command,
        "options": plain(options),
        "bits_per_layer": [options.least_bits, options.most_bits],
        "versions": versions(),
    }
    network = PursuitNetwork().float()
    if weights is None:
        network.initialise(seeded(options.seed, STREAM))
    else:
        start = load_weights(weights)
        network.load_state_dict(start.network.state_dict())
        metadata["started_from"] = start.metadata

    def make() -> tuple[PursuitLearner, NumberedBatches]:
        processes = options.devices * options.num_nodes
        mix = _mix(options, TRAIN, options.num_ues)
        lanes = Lanes(
            mix,
            options.episode_slots,
            seed=options.seed,
            users=options.batch_size,
            processes=processes,
        )
        unseen = _mix(options, VALIDATION, 4 * options.validation_trials)
        validation = cache(lambda number: _validation_reports(unseen, options, number))
        data = NumberedBatches(lanes.report, validation, _VALIDATION_EPISODES)
        return PursuitLearner(network, options), data

    def save(learner: Any, steps: int) -> None:
        save_weights(learner.network, path, {**metadata, "steps_done": steps})

    return None if fit(make, save, options, run) is None else path


def _mix(options: PursuitOptions, split: int, num_ues: int) -> Mix:
    return Mix(
        (options.seed, split),
        num_ues=num_ues,
        array=as_array(options.array),
        subbands=options.subbands,
        bits=(options.least_bits, options.most_bits),
        kinds=options.kinds,
    )


def _validation_reports(mix: Mix, options: PursuitOptions, number: int) -> list[TrainingReport]:
    """One episode, which is the same in every validation."""
    users = -(-options.validation_trials // _VALIDATION_EPISODES)
    generator = seeded(options.seed, STREAM, VALIDATION, number)
    episode = mix.episode(users, _VALIDATION_SLOTS, generator)
    return [
        TrainingReport(0, number, str(episode.array), episode.bits, layers)
        for layers in episode.layers.unbind(1)
    ]
