"""Which options bear on which channel model. Imports no torch."""

from torchcsi.channels.options import CELLS, NETWORKS
from torchcsi.unused import UnusedOptions

_PLACED = {*CELLS, *NETWORKS}  # the models whose UEs have a position
_3GPP = {*_PLACED, "cdl", "tdl"}


def model_kind(model: str) -> str:
    """The family of a model: "cdl" for "cdl-c"."""
    model = model.lower()
    return model if model in NETWORKS else model.partition("-")[0]


def check_model_options(
    unused: UnusedOptions, kinds: set[str], speed_flag: str = "--speed"
) -> None:
    """Report the options that bear on none of the `kinds` of channel in use.

    A kind is a model's family, "arrays" or "paths" for a file, or "object" for a tensor or another
    object from Python. "net" stands for a net rate, which needs the length of a slot.
    """
    paper = "paper" in kinds
    from_3gpp = bool(kinds & _3GPP)
    unused.unless(paper, "activity death_probability", "it is for --channel paper")
    unused.unless(
        paper, "doppler_hz rho", f"it is for --channel paper; 3GPP models take {speed_flag}"
    )
    unused.unless(
        from_3gpp, "speed", "it is for 3GPP models; the paper's channel takes --doppler-hz"
    )
    unused.unless(from_3gpp, "carrier_hz", "it is for 3GPP models, such as --channel uma")
    unused.unless(
        kinds & {"cdl", "tdl"},
        "delay_spread",
        "it is for CDL and TDL models, such as --channel cdl-c",
    )
    unused.unless(
        kinds & (_3GPP - {"tdl"}),
        "array_spacing user_polarisations subarray_rows tilt",
        "it is for the 3GPP models with angles, such as --channel uma and cdl-a",
    )
    rows = unused.values.get("subarray_rows")
    has_subarrays = bool(kinds & set(NETWORKS)) if rows is None else rows > 1
    unused.unless(has_subarrays, "tilt", "it steers a subarray, so give --subarray-rows too")
    unused.unless(from_3gpp, "spec_version", "it is for 3GPP models, such as --channel uma")
    unused.unless(
        kinds & (_PLACED - {"inh"}),
        "outdoor_speed indoor_share",
        "it is for --channel uma, umi, rma, dense-urban and imt2020",
    )
    unused.unless(kinds & _PLACED, "uplink_model", "it is for 3GPP cells, such as --channel uma")
    unused.unless(
        paper or from_3gpp or "net" in kinds,
        "slot_seconds",
        "it is for models, and for --metrics net_rate",
    )
    unused.unless(
        from_3gpp or kinds & {"paths", "net"},
        "subcarrier_spacing",
        "it is for 3GPP models and files of paths",
    )
    unused.unless(
        kinds - {"object", "net"}, "num_subcarriers", "the channels given have their own number"
    )
    if kinds == {"paper"} and unused.values.get("rho") is not None:
        unused.unless(False, "doppler_hz slot_seconds", "--rho sets the correlation")
