"""Saves and loads a codec that is a `torch.nn.Module`: a baseline, or the user's own."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchcsi.channels.array import AntennaArray, as_array
from torchcsi.checks import MAX_ARRAY_BYTES, InputError, require, whole_number
from torchcsi.feedback.autoencoders.csinet import CsiNet
from torchcsi.feedback.autoencoders.transformer import Transformer
from torchcsi.feedback.codec import Codec
from torchcsi.plugins import imported
from torchcsi.weight_files import WeightFormat

BASELINES: dict[str, type[Codec]] = {"csinet": CsiNet, "transformer": Transformer}

_FORMAT = WeightFormat(
    kind="torchcsi trained codec",
    version=1,
    what="a baseline or a codec of your own",
    command="python train/codec.py",
    most_bytes=MAX_ARRAY_BYTES,
)


def model_class(model: str | type[Codec]) -> Any:
    """The class of a baseline's name or of "file.py:Class". It must be a Codec and a Module."""
    found: Any = model
    if isinstance(model, str):
        known = ", ".join(BASELINES)
        require(
            model in BASELINES or ":" in model,
            f"unknown model {model!r}; use pursuit, {known}, or your own as file.py:Class",
        )
        found = BASELINES[model] if model in BASELINES else imported(model)
    require(
        isinstance(found, type) and issubclass(found, Codec) and issubclass(found, nn.Module),
        f"{model} must be a class that derives from both torchcsi.Codec and torch.nn.Module",
    )
    return found


def new_codec(kind: Any, array: AntennaArray, subbands: int, bits: int, seed: int = 0) -> Any:
    """An untrained codec of the class `kind`.

    PyTorch's layers draw their weights from the global generator, so that is forked and restored.
    """
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return kind(array, subbands, bits)


def save_codec(codec: Any, budget: int, path: Path, metadata: dict[str, Any]) -> None:
    """Write the weights of a `codec` that was built for `budget` bits."""
    arrays = {name: values.numpy(force=True) for name, values in codec.state_dict().items()}
    sizes = {
        "model": type(codec).__name__,
        "array": str(codec.array),
        "subbands": codec.subbands,
        "bits": budget,
    }
    _FORMAT.write(path, arrays, {**metadata, **sizes})


def load_codec(path: str | Path, model: str | type[Codec] | None = None) -> Codec:
    """The codec that `torchcsi codec` trained, for `Encoder`, `compare_codecs` or the network.

    Args:
        path: its weights.npz, which also records the panel, the subbands and the payload.
        model: your own class, or "file.py:Class". A baseline needs none. The file names no code,
            so loading it never runs any.
    """
    path = Path(path)
    stored = _FORMAT.read(path)
    try:
        name = str(stored.metadata["model"])
        array = as_array(str(stored.metadata["array"]))
        subbands = whole_number("subbands", stored.metadata["subbands"], 1)
        bits = whole_number("bits", stored.metadata["bits"], 1)
    except KeyError as missing:
        raise _FORMAT.damaged(path, f"it does not record {missing}") from None

    baselines = {kind.__name__: kind for kind in BASELINES.values()}
    require(
        model is not None or name in baselines,
        f"{path} holds weights of your own codec {name}; pass its class as the model",
    )
    kind = baselines[name] if model is None else model_class(model)
    require(kind.__name__ == name, f"{path} holds weights of {name}, not of {kind.__name__}")
    codec = new_codec(kind, array, subbands, bits)
    try:
        codec.load_state_dict({key: torch.tensor(values) for key, values in stored.arrays.items()})
    except (RuntimeError, TypeError) as error:
        raise InputError(f"{path} does not fit the class {name} as it is now: {error}") from None
    codec.weights_id = stored.identifier
    return codec.eval()


def trained_baseline(
    model: str, array: AntennaArray, subbands: int, bits: int, weights: str | Path | None = None
) -> Codec:
    """A baseline with its `weights`. None are shipped, as each serves one panel and payload."""
    command = f"python train/codec.py --model {model} --array {array} --subbands {subbands}"
    if weights is None:
        raise InputError(
            f"{model} needs weights. Make them with `{command} --bits {bits}`, and pass them as "
            f"--weights FILE, or in a comparison as {model}@FILE"
        )
    codec = load_codec(weights, model)
    require(
        (str(codec.array), codec.subbands) == (str(array), subbands),
        f"{weights} is for {codec.array} and {codec.subbands} subbands; "
        f"train others with `{command}`",
    )
    return codec
