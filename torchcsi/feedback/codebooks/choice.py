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

    With `trim_ranks`, a combination that was asked for gives up the ranks that it does not have.
    """
    allowed, refusal = [], None
    for number in _BY_MERIT[codebook] if combination is None else (combination,):
        try:
            allowed.append(ReportConfig(codebook, combination=number, **settings))
        except InputError as error:
            refusal = error
    if not allowed:
        assert refusal is not None
        if not trim_ranks or max(settings["ranks"]) <= 2:
            raise refusal
        return best_config(codebook, combination, bits, **{**settings, "ranks": (1, 2)})
    least = min(config.most_bits for config in allowed)
    require(least <= bits, f"{LABELS[codebook]} needs at least {least} bits, more than {bits}")
    return next(config for config in allowed if config.most_bits <= bits)
