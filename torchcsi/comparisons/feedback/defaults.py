"""The band and the slots on which codecs are compared and trained, unless others are given."""

from dataclasses import replace

from torchcsi.channels.options import BandOptions, ModelOptions
from torchcsi.channels.scenario import with_model_defaults
from torchcsi.comparisons.feedback.options import SLOT_SECONDS
from torchcsi.io.user_files.scenarios import names_a_file
from torchcsi.options import UsualFloat

_ARRAY = "2x8x2"
_SUBCARRIERS = 624  # 52 PRBs


def with_feedback_defaults(
    channel: object, band: BandOptions, model: ModelOptions
) -> tuple[BandOptions, ModelOptions]:
    """The options with the panel, the band and the slot's length filled in, where none was given.

    A network's channel has its own panel and band, and so has a file. Any other model gets 32 ports
    on 10 MHz.
    """
    if isinstance(model.slot_seconds, UsualFloat):
        model = replace(model, slot_seconds=SLOT_SECONDS)
    if not isinstance(channel, str) or names_a_file(channel):
        return band, model
    band, model = with_model_defaults(channel, band, model)
    band = replace(
        band, array=band.array or _ARRAY, num_subcarriers=band.num_subcarriers or _SUBCARRIERS
    )
    return band, model
