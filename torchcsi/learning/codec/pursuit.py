"""`torchcsi codec --model pursuit`: hands the command's options to the pursuit codec's training."""

from pathlib import Path
from typing import Any

from torchcsi.feedback.pursuit.codec import PursuitCodec
from torchcsi.feedback.pursuit.weights import SHIPPED
from torchcsi.learning.codec.comparison import compare_with_etype2
from torchcsi.learning.codec.data import CodecData
from torchcsi.learning.codec.options import CodecOptions
from torchcsi.learning.fit import Run
from torchcsi.learning.options import Schedule
from torchcsi.learning.pursuit.options import PursuitOptions
from torchcsi.learning.pursuit.train import train_pursuit
from torchcsi.options import UsualFloat, UsualInt, field_names


def train_and_compare_pursuit(data: CodecData, options: CodecOptions, run: Run) -> None:
    """It trains on its own mix, mostly with the panel of `data`, and is compared on `data`."""
    PursuitCodec(data.array, data.subbands, options.bits)  # refuses sizes before the training
    given: dict[str, Any] = {name: getattr(options, name) for name in field_names(Schedule)}
    given |= {"kinds": options.mix, "num_ues": options.ues, "episode_slots": options.episode_slots}
    given |= {"least_bits": options.least_bits, "most_bits": options.most_bits}
    # What was not typed keeps the default of the pursuit codec, not that of the baselines.
    typed = {
        name: value
        for name, value in given.items()
        if value is not None and not isinstance(value, UsualInt | UsualFloat)
    }
    own = PursuitOptions(array=str(data.array), subbands=data.subbands, **typed)
    start = SHIPPED if options.weights == Path("shipped") else options.weights

    path = train_pursuit(own, start, run)
    if path is None:
        return  # this is not the first process
    codec = PursuitCodec(data.array, data.subbands, options.bits, weights=path)
    compare_with_etype2(codec, "pursuit", options.bits, data, options.test_trials, run.folder)
    print(f"The weights are {path}. Compare them with --codecs pursuit@{path}")
