"""Which options of `compare_codecs` and `torchcsi feedback` have an effect, and when."""

from types import SimpleNamespace

from torchcsi.channels.options import NETWORKS
from torchcsi.channels.scenario import Scenario
from torchcsi.comparisons.feedback.contender import Contender
from torchcsi.comparisons.feedback.options import FeedbackOptions
from torchcsi.io.user_files.scenarios import names_a_file
from torchcsi.io.user_files.unused import channel_kind, check_channel_options, file_kind
from torchcsi.link.schemes.echo import EchoScheme
from torchcsi.unused import UnusedOptions


def check_feedback_options(
    unused: UnusedOptions, channel: object, contenders: list[Contender]
) -> None:
    """Report the options that change nothing, as far as that is clear before a file is read."""
    options = SimpleNamespace(**unused.values)
    kind = channel_kind(channel, options)
    is_stored = kind in ("arrays", "paths", "object")
    kinds = {kind, "net"}  # "net" says that a net rate is reported
    if names_a_file(options.uplink):
        kinds.add(file_kind(options))

    unused.unless(False, "speed", "--speeds sets a model's speeds, in km/h")
    check_channel_options(unused, kinds, "--speeds")
    unused.unless(not is_stored, "speeds", "a file has its own speed; --channel draws others")
    unused.unless(
        kind not in NETWORKS, "snr", "each UE of a network has its own SINR; --channel uma has one"
    )
    has_speed_curve = not is_stored and len(set(options.speeds)) > 1
    unused.unless(
        has_speed_curve or options.ahead != 0,
        "speed_bits",
        "with one speed and --ahead 0, --bits sets the budgets",
    )
    unused.unless(
        options.user_channel == "csi-rs", "csi_rs_density", "it is for --user-channel csi-rs"
    )
    has_cell_pilots = options.user_channel in ("compressive", "thinned")
    unused.unless(has_cell_pilots, "pilot_count", "it is for --user-channel compressive or thinned")
    unused.unless(
        options.user_channel == "compressive", "pilots", "it is for --user-channel compressive"
    )
    unused.unless(options.pilots is None, "pilot_count", "--pilots fixes it")

    echoes = _has_echo(contenders)
    unused.unless(echoes or options.echo_overheads, "echo_bits", "it needs --echo-overheads")
    unused.unless(
        echoes or options.echo_overheads or has_cell_pilots, "num_taps", "it needs --echo-overheads"
    )
    unused.unless(echoes or options.rank is None, "echo_bits", "the echo reports no rank")
    selects_ports = any(contender.kind.startswith("port") for contender in contenders)
    unused.unless(selects_ports, "window", "it is for --codecs port-selection")

    sounds = any(contender.scheme.needs_soundings for contender in contenders)
    unused.unless(
        sounds,
        "uplink uplink_variable uplink_model carrier_ratio calibration_error "
        "sounding_snr sounding_period",
        "it is for schemes with soundings, such as --codecs loop and beamformed-ports",
    )
    unused.unless(not is_stored, "calibration_error", "a file's uplink has its own")
    unused.unless(options.uplink is not None, "uplink_variable", "it needs --uplink")
    aims_pilots = any(contender.scheme.aims_pilots for contender in contenders)
    unused.unless(aims_pilots, "cell_users", "CSI-RS serves any number; it is for --codecs loop")


def check_against_the_channels(
    unused: UnusedOptions, scenario: Scenario, fitted: FeedbackOptions, contenders: list[Contender]
) -> None:
    """Report the options that these channels leave without effect."""
    unused.unless(
        not scenario.holds_directions,
        "snr user_channel pilot_count pilots csi_rs_density timing_jitter timing_offset",
        "a file of directions is coded as it is; give channels to simulate their measurement",
    )
    unused.unless(
        fitted.echo_overheads
        or _has_echo(contenders)
        or fitted.user_channel in ("compressive", "thinned"),
        "echo_bits num_taps",
        "the echo runs only on every subcarrier of a channel, and without a rank",
    )
    unused.unless(
        fitted.ahead or scenario.store is None,
        "speed_bits",
        "these channels have no slot left for a late report; --bits sets the budgets",
    )


def _has_echo(contenders: list[Contender]) -> bool:
    return any(issubclass(contender.scheme, EchoScheme) for contender in contenders)
