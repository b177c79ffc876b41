"""Finds the arrays of a file that describe paths, and groups them by the link they belong to.

A *link* is one set of paths, such as the uplink, the downlink, or one of DeepMIMO's pairs of a
transmitter and its receivers. A *cell* is an entry of a MATLAB cell array, and not a radio cell.
"""

import re
from collections import defaultdict
from dataclasses import dataclass

from torchcsi.checks import InputError
from torchcsi.io.containers.arrays import ArrayFile
from torchcsi.io.containers.folders import DEEPMIMO_LINK
from torchcsi.io.containers.variables import Variable

UPLINK_WORD = "ul|up|uplink"
"""How a variable's name says that it is the uplink's."""

# Names in lower case, without underscores, a leading "path" or a plural's s.
_QUANTITIES = {
    "gain": "a|gain|coeff(icient)?|coef",
    "delay": "(delay|tau|toa)([nu]s?)?",
    "power": "power(db[mw]?)?",
    "phase": "phase",
    "azimuth": "aod(az(imuth)?)?|dodphi|phit|az(imuth)?",
    "elevation": "aodel(evation)?|zod|eod|dodtheta|thetat|el(evation)?|zenith",
    "arrival azimuth": "aoa(az(imuth)?)?|doaphi|phir",
    "arrival elevation": "aoael(evation)?|zoa|eoa|doatheta|thetar",
}
_LINK_WORD = f"{UPLINK_WORD}|dl|down|downlink|link"


@dataclass(frozen=True)
class PathLink:
    """The arrays of one link's paths, by their quantity: "gain", "delay", "azimuth" and so on.

    Attributes:
        name: what their names have in common, such as "t001_tx000_r000" or "ul"; may be empty.
        cell: its number among the cells or files whose shapes differ; else zero.
    """

    name: str
    cell: int
    arrays: dict[str, Variable]

    @property
    def is_deepmimo(self) -> bool:
        return bool(re.fullmatch(DEEPMIMO_LINK, self.name))

    @property
    def has_angles(self) -> bool:
        """Whether its paths have angles in place of a gain per port, so that they need an array."""
        gain = self.arrays.get("gain")
        per_port = gain is not None and gain.size > self.arrays["delay"].size
        return "azimuth" in self.arrays and not per_port

    def is_called(self, name: str) -> bool:
        """Whether --variable `name` means this link: its own name, or that of one of its arrays."""
        names = [re.sub("/[0-9]+$", "", array.name) for array in self.arrays.values()]
        return name.lower() == self.name or name in names


def path_links(file: ArrayFile, gain_name: str | None = None) -> list[PathLink]:
    """The links of `file` that have delays. `gain_name` names gains that have an unusual name."""
    groups: dict[tuple[str, int], dict[str, Variable]] = defaultdict(dict)
    for variable in file.variables.values():
        if not variable.is_numeric:
            continue
        *folders, leaf = variable.name.split("/")
        cell = 0
        if leaf.isdigit() and folders:
            cell = int(leaf)
            leaf = folders.pop()
        words = leaf.lower().split("_")
        link_words = [word for word in words if re.fullmatch(_LINK_WORD, word)]
        group = groups["/".join([*folders, *link_words]).lower(), cell]
        if "/".join([*folders, leaf]) == gain_name and variable.dtype.kind == "c":
            group["gain"] = variable
        elif quantity := _quantity("".join(word for word in words if word not in link_words)):
            group.setdefault(quantity, variable)

    # A group may lack some quantities: MATLAB keeps the delays in another struct, and an uplink and
    # a downlink may share all but their gains. It then takes those that the file holds only once.
    links = []
    for (name, cell), group in groups.items():
        if "gain" in group or "phase" in group:
            arrays = _shared_arrays(list(groups.values())) | group
            if "delay" in arrays and ("gain" in arrays or "azimuth" in arrays):
                links.append(PathLink(name, cell, arrays))
    return links


def holds_paths(file: ArrayFile, variable: str | None, axes: str | None) -> bool:
    """Whether the file, with these flags, is to be read as paths."""
    if axes is not None:
        return "path" in axes.lower()
    links = path_links(file)
    return any(variable is None or link.is_called(variable) for link in links)


def chosen_links(file: ArrayFile, variable: str | None) -> tuple[list[PathLink], list[str]]:
    """The cells of the link that `variable` names, and a note if there were several to choose from.

    By default it is the first link, or of DeepMIMO's the first with the most receivers.
    """
    links = path_links(file, variable)
    if not links and variable is None:
        complex_arrays = [x for x in file.variables.values() if x.dtype.kind == "c"]
        if len(complex_arrays) == 1:
            links = path_links(file, complex_arrays[0].name)
    if variable is not None:
        links = [link for link in links if link.is_called(variable)]
    if not links:
        raise InputError(
            f"{file.path} holds {file.contents}, but paths need an array named delays, and complex "
            "gains that --variable can name"
        )
    # DeepMIMO also stores the links between gNBs, which have few receivers.
    chosen = max(links, key=lambda x: x.arrays["delay"].shape[0] if x.is_deepmimo else 0).name
    others = list(dict.fromkeys(link.name for link in links if link.name != chosen))
    notes = []
    if others:
        listed = ", ".join(others[:6]) + (", ..." if len(others) > 6 else "")
        notes.append(f"Read the paths of the link {chosen!r}; --variable chooses from {listed}")
    return [link for link in links if link.name == chosen], notes


def _quantity(word: str) -> str | None:
    word = re.sub("^path|s$", "", word)
    for quantity, pattern in _QUANTITIES.items():
        if re.fullmatch(pattern, word):
            return quantity
    return None


def _shared_arrays(groups: list[dict[str, Variable]]) -> dict[str, Variable]:
    """The quantities that the file holds only once."""
    shared = {}
    for quantity in _QUANTITIES:
        holders = [group for group in groups if quantity in group]
        if len(holders) == 1 and quantity != "gain":
            shared[quantity] = holders[0][quantity]
    return shared
