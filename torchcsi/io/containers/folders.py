"""A folder as one file of arrays: with a file per sample, or with a file per quantity."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from torchcsi.checks import require
from torchcsi.io.containers.file_types import file_variables, is_matlab
from torchcsi.io.containers.matlab_files import deferred_mat5_matrix
from torchcsi.io.containers.variables import Variable, readable, stacked_by_name

DEEPMIMO_LINK = r"t[0-9]+_tx[0-9]+_r[0-9]+"
"""How DeepMIMO 4 names a link: the set of transmitters, the transmitter, the set of receivers."""

_MOST_FILES = 10**5
_ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".pt", ".pth")
_DESCRIPTION_SUFFIXES = (".json", ".yaml", ".yml", ".md", ".png", ".pdf")
# A word in a file's name which shows that the folder's files are not samples of one quantity.
_QUANTITY = r"(path)?delays?|tau|toa|imag|im|phases?|pilots|up(link)?|ul"


def folder_variables(folder: Path) -> list[Variable]:
    """The arrays of a folder.

    Samples are stacked along a new first axis, with user2 before user10. Files that each hold
    another quantity, such as power.npy and delay.npy, become variables with their names.
    """
    files = _data_files(folder)
    if scenario := _deepmimo_variables(files):
        return scenario
    commonest_suffix = Counter(file.suffix for file in files).most_common(1)[0][0]
    files = [file for file in files if file.suffix == commonest_suffix]
    if _one_per_quantity(files):
        return [variable for file in files for variable in _named_after(file)]
    return _stacked_samples(folder, files)


def _data_files(folder: Path) -> list[Path]:
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    files = [x for x in entries if x.is_file() and x.suffix.lower() not in _DESCRIPTION_SUFFIXES]
    inner = [entry for entry in entries if entry.is_dir()]
    if inner:
        require(files, f"{folder} holds only folders; pass one of them, such as {inner[0]}")
    require(0 < len(files) <= _MOST_FILES, f"{folder} must hold 1 to {_MOST_FILES} files of arrays")
    return files


def _deepmimo_variables(files: list[Path]) -> list[Variable]:
    """A file such as power_t001_tx000_r000.npz is the variable t001_tx000_r000/power."""
    variables = []
    for file in files:
        match = re.fullmatch(f"(?P<quantity>.+)_(?P<link>{DEEPMIMO_LINK})", file.stem)
        if match is None or file.suffix not in _ARRAY_SUFFIXES:
            continue
        with readable(file):
            matrix = _scenario_matrix(file)
        variables.append(replace(matrix, name=f"{match['link']}/{match['quantity']}"))
    return variables


def _scenario_matrix(file: Path) -> Variable:
    """A scenario has gigabytes of links, so a file is loaded only if its link is read."""
    import h5py

    if is_matlab(file) and not h5py.is_hdf5(file) and (matrix := deferred_mat5_matrix(file)):
        return matrix
    variables = file_variables(file)
    require(len(variables) == 1, f"{file} must hold one array, as DeepMIMO writes it")
    return variables[0]


def _one_per_quantity(files: list[Path]) -> bool:
    stems = [re.sub("[0-9]+", "", file.stem.lower()) for file in files]
    if len(stems) == 1 or len(set(stems)) < len(stems):
        return False
    words = [word for stem in stems for word in re.findall("[a-z]+", stem)]
    return any(re.fullmatch(_QUANTITY, word) for word in words)


def _named_after(file: Path) -> list[Variable]:
    with readable(file):
        variables = file_variables(file)
    if len(variables) == 1:
        return [replace(variables[0], name=file.stem)]
    return [replace(variable, name=f"{file.stem}/{variable.name}") for variable in variables]


def _stacked_samples(folder: Path, files: list[Path]) -> list[Variable]:
    files = sorted(files, key=_natural_order)
    samples: list[list[Variable]] = []
    for file in files:
        with readable(file):
            samples.append(file_variables(file))
        own = _shapes(samples[-1])
        first = _shapes(samples[0])
        # Users may differ in their number of paths; such arrays are numbered apart.
        has_paths = any(re.search("delay|tau", name, re.IGNORECASE) for name in first)
        require(
            own == first or has_paths and own.keys() == first.keys(),
            f"{file} holds {own}, but {files[0].name} holds {first}",
        )
    return stacked_by_name(folder, samples)


def _natural_order(file: Path) -> str:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), file.name)


def _shapes(variables: list[Variable]) -> dict[str, tuple[int, ...]]:
    return {variable.name: variable.shape for variable in variables}
