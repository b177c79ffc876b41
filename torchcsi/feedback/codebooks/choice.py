"""From a codebook's name and a budget to a configuration."""

from typing import Any

from torchcsi.checks import InputError, require
from torchcsi.feedback.codebooks.config import ReportConfig

# From best to worst in SGCS on UMa, where more delays beat more beams.
_BY_MERIT: dict[str, tuple[int | None, ...]] = {
    "type1": (None,),
    "etype2": (6, 8, 7, 5, 4, 3, 2, 1),
    "doppler": (7, 9, 8, 6, 5, 4, 3, 2, 1),
    "port-selection": (8, 7, 4, 6, 3, 5, 2, 1),
}
LABELS = {
    "type1": "Type I",
    "etype2": "eType II",
    "doppler": "Doppler codebook",
    "port-selection": "Port selection",
}


def best_config(
    codebook: str, combination: int | None, bits: int, trim_ranks: bool = False, **settings: Any
) -> ReportConfig:
    """The `combination`, or the best that the standard allows, with a part 2 of at most `bits`.

    With `trim_ranks`, ranks 3 and 4 are given up if the standard bars them. The `settings` are
    the other arguments of `ReportConfig`.
    """
    numbers = _BY_MERIT[codebook] if combination is None else (combination,)
    allowed = []
    refusals = []
    for number in numbers:
        try:
            allowed.append(ReportConfig(codebook, combination=number, **settings))
        except InputError as error:
            refusals.append(error)
    if not allowed:
        if trim_ranks and max(settings["ranks"]) > 2:
            return best_config(codebook, combination, bits, **{**settings, "ranks": (1, 2)})
        raise refusals[-1]
    fewest = min(config.most_bits for config in allowed)
    require(fewest <= bits, f"{LABELS[codebook]} needs at least {fewest} bits, more than {bits}")
    return next(config for config in allowed if config.most_bits <= bits)
