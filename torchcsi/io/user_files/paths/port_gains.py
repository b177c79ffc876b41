"""Paths with a gain for each port, as QuaDRiGa and MATLAB's channel models give them."""

from itertools import combinations, permutations

import numpy as np

from torchcsi.checks import InputError
from torchcsi.io.containers.variables import Variable, in_memory
from torchcsi.io.user_files.layout import ArrayLayout, Axis, parse_axes
from torchcsi.io.user_files.paths.source import PathPiece, delays_in_seconds, gnb_receives

_CHANNEL_AXES = ("batch", "receive")  # these are merged into one axis of channels
_ORDER: list[Axis] = [_CHANNEL_AXES, "slot", "antenna", "path"]
_QUADRIGA_AXES = ["receive", "antenna", "path", "slot"]
_MATLAB_AXES = ["slot", "path", "antenna", "batch"]  # its last axis is the receive antennas
# Where lengths leave a choice, delays are taken to differ along the axes that come first here.
_LIKELIEST_TO_DIFFER = ("path", "batch", "slot", "receive", "antenna")


class PortPaths:
    """A `PathSource`. The delays have the axis path, and any of the gains' other axes.

    QuaDRiGa's `coeff` is [receive, antenna, path, slot], and its `delay` is the same or
    [path, slot]. MATLAB's `pathGains` is [slot, path, antenna, receive], with one delay per path.

    Args:
        axes: of the gains; if None, QuaDRiGa's or MATLAB's.
        link: "uplink" if the gNB's ports are on the axis receive.
    """

    def __init__(self, gain: Variable, delay: Variable, axes: str | None, link: str | None) -> None:
        if axes is None:
            names = _usual_axes(gain, delay)
        else:
            names = parse_axes(axes, _LIKELIEST_TO_DIFFER, "--axes")
        layout = ArrayLayout(gain, names, _ORDER, "--axes")
        self.notes = [f"Read {gain.name!r} as paths, with --axes {','.join(names)}"]
        delays, unit_notes = delays_in_seconds(delay)
        delays = _aligned(delays, layout, delay)

        names = layout.axes
        is_uplink = link == "uplink"
        if axes is None:
            is_uplink, link_notes = gnb_receives(
                link, layout.length("receive"), layout.length("antenna")
            )
            self.notes += link_notes
        # MATLAB's receive antennas are separate channels, unless they are the gNB's ports.
        if axes is None and is_uplink and names[-1] == "batch":
            names = [*names[:-1], "receive"]
        if is_uplink and "receive" in names:
            swapped = {"receive": "antenna", "antenna": "receive"}
            names = [swapped.get(name, name) for name in names]
        self.notes += unit_notes

        self._gains = ArrayLayout(gain, names, _ORDER, "--axes")
        self.shape = (self._gains.shape[0], self._gains.shape[1], self._gains.shape[2])
        self.user_antennas = self._gains.length("receive")
        # Every channel gets its own delays, as a view; slots and ports may go on sharing them.
        per_channel = [
            length if name in _CHANNEL_AXES else own_length
            for name, length, own_length in zip(names, gain.shape, delays.shape, strict=True)
        ]
        stored = in_memory(delay.path, delay.name, np.broadcast_to(delays, per_channel))
        delay_names = ["" if name == "complex" else name for name in names]
        self._delays = ArrayLayout(stored, delay_names, _ORDER, "--axes")

    def read(self, start: int, stop: int, num_slots: int) -> PathPiece:
        gains = self._gains.read(start, stop, finite=False, slot=slice(num_slots))
        delays = self._delays.read(start, stop, finite=False, slot=slice(num_slots)).real
        # Files mark an absent path by NaN, or by a delay of -1.
        present = gains.isfinite() & delays.isfinite() & (delays != -1)
        return PathPiece(gains.where(present, 0), delays.nan_to_num(0, 0, 0))


def _usual_axes(gain: Variable, delay: Variable) -> list[str]:
    """QuaDRiGa's axes for an array that has its name and fits its delays; else MATLAB's."""
    stacked = ["batch"] * gain.stacked_axes
    own_shape = gain.shape[gain.stacked_axes :]
    if len(own_shape) == 5:  # the links of a layout, joined by the user
        stacked.append("batch")
        own_shape = own_shape[1:]
    delay_shape = delay.shape[len(stacked) :]
    # QuaDRiGa's delays have all the gains' axes, or [path, slot], or only [path].
    fitting = [_squeezed(own_shape), _squeezed(own_shape[2:]), _squeezed(own_shape[2:3])]
    is_quadrigas = "coef" in gain.name.lower() and _squeezed(delay_shape) in fitting
    names = _QUADRIGA_AXES if is_quadrigas and len(own_shape) > 2 else _MATLAB_AXES
    return stacked + names[: len(own_shape)]  # MATLAB drops trailing axes of length one


def _squeezed(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length > 1]


def _aligned(delays: np.ndarray, gains: ArrayLayout, delay: Variable) -> np.ndarray:
    """`delays` with the gains' axes, of length one where the delays do not differ.

    Only the gains' axes are named, so each axis of the delays is matched to one of the same length.
    The axis of the paths must be among them. If several matches fit, the likeliest is taken.
    """
    shape = gains.variable.shape
    long_axes = [i for i, name in enumerate(gains.axes) if shape[i] > 1 and name != "complex"]
    path_axes = {i for i in long_axes if gains.axes[i] == "path"}
    lengths = _squeezed(delays.shape)

    def unlikeliness(positions: tuple[int, ...]) -> int:
        """Powers of two, so that an axis outweighs all the likelier ones together."""
        return sum(2 ** _LIKELIEST_TO_DIFFER.index(gains.axes[i]) for i in positions)

    # The delays most likely have their axes in the order of the gains'.
    for arrangements in (combinations, permutations):
        fitting = [
            positions
            for positions in arrangements(long_axes, len(lengths))
            if path_axes <= set(positions) and [shape[i] for i in positions] == lengths
        ]
        if fitting:
            positions = min(fitting, key=unlikeliness)
            in_order = delays.reshape(lengths).transpose(np.argsort(positions))
            return in_order.reshape([shape[i] if i in positions else 1 for i in range(len(shape))])

    # The delays may be [channel, path] where the gains have several axes of channels. Split theirs.
    channel_axes = []
    for name in _CHANNEL_AXES:
        channel_axes += [i for i in long_axes if gains.axes[i] == name]
    split_shape = [shape[i] for i in (*channel_axes, *path_axes)]
    if len(channel_axes) > 1 and lengths == _squeezed((gains.shape[0], gains.shape[3])):
        return _aligned(delays.reshape(split_shape), gains, delay)
    raise InputError(
        f"{delay} does not fit the gains {gains.variable} with the axes {','.join(gains.axes)}: it "
        f"needs a delay for each of the {gains.shape[3]} paths, and may share any other axis"
    )
