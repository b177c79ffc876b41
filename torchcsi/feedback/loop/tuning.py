"""The closed loop's tuned constants. None of them was found by a search."""

from dataclasses import dataclass


@dataclass
class LoopTuning:
    """Chosen by hand on UMa at 2.1 GHz with a 2x8x2 panel and 5 ms slots, on seeds below 100.

    `scripts/fit_loop.py` prints the SGCS with a constant lower and higher.
    """

    # The filter.
    eigenvectors: int = 48
    """Per polarisation, with a full error covariance. More help only fast UEs, and cost time."""
    first_doppler: float = 0.2
    """In radians per slot, until one is measured. It is a walking UE's."""
    correlation_loading: float = 2e-4
    """Added to the correlation at lag 0, so that the filter never trusts a prediction fully."""
    learning_rate: float = 0.2
    """The exponent of each step of MacKay's rule on the residual's variances."""
    least_residual_power: float = 2e-3
    """Per polarisation. From this floor the residual's variances can grow again."""

    # The prior.
    delay_spread: float = 0.15
    """Of a UE of which nothing is known, as a share of the window of taps."""
    spare_power: float = 0.01
    """Spread over all beams of the strong taps, for what plane waves do not describe."""

    # The soundings.
    sounding_forgetting: float = 0.97
    """The weight of a sounding against the next."""
    refit_soundings: tuple[int, ...] = (1, 3, 10)
    """The numbers of soundings after which the prior is first refitted."""
    refit_every_soundings: int = 64
    """The period of the later refits."""
    audible_peak: float = 40.0
    """Times the noise. A first sounding whose strongest wave is weaker is not used."""
    fading_peak: float = 6.0
    """Times its mean power, which a fading wave seldom reaches."""
    new_ray_share: float = 0.25
    """If waves above `fading_peak` hold this share of a sounding, the rays have changed."""
    doppler_margin: float = 1.4
    """On the uplink's Doppler spread, which leaves out the rotation that all paths share."""
    path_spread_share: float = 0.7
    """Of a wave's Doppler spread on the uplink, where it also picks up its neighbours."""
    least_path_spread: float = 0.1
    """In radians per slot. The two links' common rotations differ by about so much."""

    # Without an uplink, the gNB's own estimates stand in for soundings.
    estimate_forgetting: float = 0.8
    """The weight of an estimate against the next."""
    refit_reports: tuple[int, ...] = (4, 7, 10, 14, 19, 25)
    """The numbers of reports after which the prior is first refitted."""
    refit_every_reports: int = 16
    """The period of the later refits."""
    estimate_floor: float = 60.0
    """Times the median wave. An estimate's weaker waves count as its error."""
    estimate_floor_limit: float = 0.01
    """Times the strongest wave, above which that floor never lies."""
    usual_surprise: float = 0.9
    """A report's level over the expected one, when the Doppler spread is right."""
    doppler_step: float = 0.05
    """The exponent by which the surprise moves the Doppler spread."""

    # Tests for a prior that no longer holds.
    restart_surprise: float = 12.0
    """A report with a greater surprise shows that the rays have changed."""
    doubtful_surprise: float = 2.0
    """The reference value of the CUSUM test on the uplink."""
    doubt_limit: float = 4.0
    """That test's threshold, in nats."""
    slow_doppler: float = 0.35
    """In radians per slot. The test leaves out faster UEs, whose speed explains a surprise."""


TUNING = LoopTuning()
