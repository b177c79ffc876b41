"""Which options of `sweep`, `torchcsi nmse` and `torchcsi rate` have an effect, and when."""

from collections.abc import Collection, Iterable
from types import SimpleNamespace

from torchcsi.estimators.registry import ESTIMATORS
from torchcsi.io.user_files.unused import channel_kind, check_channel_options, file_kind
from torchcsi.metrics.registry import METRICS
from torchcsi.unused import UnusedOptions


def check_sweep_options(
    unused: UnusedOptions,
    metric: str,
    channel: object,
    methods: Iterable[str],
    curves: Collection[str],
) -> None:
    """Report the options that change nothing in this sweep.

    Args:
        metric: "nmse" or "rate".
        channel: as `sweep` takes it.
        methods: their names, as ESTIMATOR or ESTIMATOR@SCHEME.
        curves: those asked for, from "snr" and "overhead".
    """
    options = SimpleNamespace(**unused.values)
    if metric == "nmse":
        _check_nmse_points(unused, options, curves)
    else:
        _check_rate_points(unused, options, curves)

    kinds = {channel_kind(channel, options)}
    if options.train_channels is not None:
        kinds.add(file_kind(options))
    if "net_rate" in options.metrics:
        kinds.add("net")
    check_channel_options(unused, kinds)
    unused.unless(False, "uplink_model", "it is for torchcsi feedback, which draws an uplink")

    _check_methods(unused, options, metric, methods)
    unused.unless(options.ahead, "predict", "it needs --ahead")
    unused.unless(options.ci_width, "max_trials", "it needs --ci-width; --trials fixes the number")
    unused.unless(not options.pilots, "symbols placement overheads overhead", "--pilots fixes it")


def _check_nmse_points(
    unused: UnusedOptions, options: SimpleNamespace, curves: Collection[str]
) -> None:
    # A single value that agrees with its counterpart, as in --snrs 10 --snr 10, does no harm.
    same_snr = tuple(options.snrs) == (options.snr,)
    same_overhead = tuple(options.overheads or ()) == (options.overhead,)
    by_snr = "snr" in curves
    by_overhead = "overhead" in curves or options.pilots  # a design is one point of both curves
    unused.unless(by_snr or same_snr, "snrs", "without --figures snr, --snr sets it")
    unused.unless(
        by_overhead or same_overhead or not options.overheads,
        "overheads",
        "without --figures overhead, --overhead sets it",
    )
    unused.unless(
        by_overhead or options.bits or same_snr, "snr", "without --figures overhead, --snrs sets it"
    )
    unused.unless(
        by_snr or options.bits or same_overhead,
        "overhead",
        "without --figures snr, --overheads sets it",
    )
    unused.unless(by_overhead, "target target_nmse", "it needs --figures overhead")


def _check_rate_points(
    unused: UnusedOptions, options: SimpleNamespace, curves: Collection[str]
) -> None:
    same_snr = tuple(options.snrs) == (options.snr,)
    used = "overhead" in curves or same_snr or not options.snrs
    unused.unless(used, "snr", "without --target-rate, --snrs sets it")
    unused.unless(False, "overhead", "a rate is taken at each of the overheads")
    unused.unless(False, "bits figures", 'it is for metric="nmse"')


def _check_methods(
    unused: UnusedOptions, options: SimpleNamespace, metric: str, methods: Iterable[str]
) -> None:
    schemes = set()
    read: set[str] = set()  # the options that the estimators read
    for method in methods:
        estimator, _, scheme = method.partition("@")
        schemes.add(scheme)
        if estimator in ESTIMATORS:
            read.update(ESTIMATORS[estimator].flags)
    differential = bool(schemes & {"differential", "adaptive"})
    fixed_sparsity = "fixed_sparsity" in read
    grouped_metric = any(METRICS[name].grouped for name in options.metrics if name in METRICS)
    groups_users = metric == "rate" or grouped_metric or "users" in read or options.shared_taps

    unused.unless(differential or options.pilots, "period", "it is for methods with @differential")
    unused.unless(
        differential and not options.pilots, "initial_ratio", "it is for methods with @differential"
    )
    unused.unless("adaptive" in schemes, "threshold", "it is for methods with @adaptive")
    unused.unless("burst" in schemes, "burst", "it is for methods with @burst")
    unused.unless(fixed_sparsity, "sparsity", "it is for --methods s-cosamp-fixed")
    unused.unless(
        fixed_sparsity and differential, "change_sparsity", "it is for s-cosamp-fixed@differential"
    )
    unused.unless("weights" in read, "weights", "it is for --methods learned")
    unused.unless("train_channels" in read, "train_channels", "it is for --methods lmmse and gmm")
    unused.unless(groups_users, "users", "it is for rates and j-omp")
