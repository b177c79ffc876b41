"""The closed loop's tuned constants. None of them was found by a search."""

from dataclasses import dataclass


@dataclass
class LoopTuning:
    """Chosen by hand, on seeds below 100.

    The channels were UMa at 2.1 GHz with a 2x8x2 panel and 5 ms slots, a few still paths on an
    uncalibrated array, and one still UE of KU Leuven's measurements. `scripts/fit_loop.py` prints
    the SGCS on UMa with a constant lower and higher.
    """

    # The UE.
    timing_range: float = 3.0
    """In samples, to either side. The UE searches so far for the gNB's timing."""
    timing_penalty: float = 0.15
    """In nats per sample squared. It draws that search towards the UE's own timing."""
    chance_ratio: float = 50.0
    """The reference's power over a value's, below which that search does not trust a peak."""
    combiner_forgetting: float = 0.85
    """The weight of a slot against the next, in the covariance of the UE's antennas."""

    # The pilots.
    value_loading: float = 0.3
    """Times a UE's relative error, in the zero forcing of the values' beams."""
    reference_loading: float = 0.3
    """The same for the reference's beam."""

    # The filter.
    eigenvectors: int = 48
    """Per polarisation, with a full error covariance. More help only fast UEs, and cost time."""
    correlation_loading: float = 2e-4
    """Added to the correlation at lag 0, so that the filter never trusts a prediction fully."""
    learning_rate: float = 0.2
    """The exponent of each step of MacKay's rule on the residual's variances."""
    least_residual_power: float = 2e-3
    """Per polarisation. From this floor the residual's variances can grow again."""
    unpolarised_share: float = 0.1
    """Of the estimate's energy, added evenly to the polarisations, since the paths differ in it."""
    level_limit: float = 10.0
    """A report's level is clipped to within this factor of the expected one."""

    # The prior.
    delay_spread: float = 0.15
    """Of a UE of which nothing is known, as a share of the window of taps."""
    spare_power: float = 0.01
    """Spread over all beams of the strong taps, for what plane waves do not describe."""
    own_share: float = 0.4
    """Of the waves' power, taken from the gNB's own estimates even if the uplink is trusted."""
    lasting_slots: float = 16.0
    """An estimate joins the prior as far as the channel stays like it for so many slots."""
    refits_with_uplink: tuple[int, ...] = (1, 3, 6, 12)
    """The numbers of reports after which the prior is first refitted."""
    young_reports: int = 9
    """A UE with fewer reports is also refitted in every slot in which it has not locked."""
    unlocked_error: float = 0.3
    """The prediction's expected error, over the channel's energy, above which it has not."""
    refit_period_with_uplink: int = 32
    """In reports, of the later refits."""
    refits_without_uplink: tuple[int, ...] = (4, 7, 10, 14, 19, 25)
    """As above, for a UE with no trusted uplink. Estimates are used from the first of these on."""
    refit_period_without_uplink: int = 16
    """In reports, of its later refits."""

    # The soundings.
    sounding_forgetting: float = 0.97
    """The weight of a sounding against the next."""
    noise_peak: float = 15.0
    """Times the noise's power, which mere noise reaches in no wave."""
    fading_peak: float = 6.0
    """Times its mean power, which a fading wave seldom reaches."""
    new_ray_share: float = 0.25
    """If waves above `fading_peak` hold this share of a sounding, the rays have changed."""
    doppler_snr: float = 10.0
    """The least SNR of a sounding's strongest coefficients at which it shows the Doppler spread."""
    doppler_margin: float = 1.4
    """On the uplink's Doppler spread, which leaves out the rotation that all paths share."""
    path_spread_share: float = 0.7
    """Of a wave's Doppler spread on the uplink, where it also picks up its neighbours."""
    least_path_spread: float = 0.1
    """In radians per slot. The two links' common rotations differ by about so much."""

    # The comparison of the uplink with the reports.
    offset_range: float = 4.0
    """In samples, to either side. The gNB searches so far for the offset between the links."""
    evidence_slots: int = 4
    """The last reports that are used for it."""
    missed_share: float = 0.05
    """Of the downlink's power, which even a good uplink does not show."""
    evidence_loading: float = 1e-3
    """Of each measurement's prior variance, added to its noise."""
    doubt_limit: float = 4.0
    """In nats. With a greater log Bayes factor against it, the uplink is not used."""
    refuted_handicap: float = 20.0
    """In nats, added to that factor for an uplink that has been refuted before."""
    offset_penalty: float = 0.15
    """In nats per sample, for moving away from the last offset."""

    # The gNB's own estimates.
    estimate_forgetting: float = 0.8
    """The weight of an estimate against the next."""
    estimate_floor: float = 60.0
    """Times the median wave. An estimate's weaker waves count as its error."""
    estimate_floor_limit: float = 0.01
    """Times the strongest wave, above which that floor never lies."""

    # The Doppler spread, as the reports show it.
    first_doppler: float = 0.2
    """In radians per slot, at the start. It is a walking UE's."""
    usual_surprise: float = 0.9
    """A report's level over the expected one, when the Doppler spread is right."""
    doppler_step: float = 0.05
    """The exponent by which the surprise moves the Doppler spread."""
    drift_margin: float = 2.0
    """On the Doppler spread that the estimates' own drift shows, which caps the one in use."""

    # The CUSUM test for a prior that no longer holds.
    alarming_surprise: float = 2.0
    """The test's reference value, for a UE whose uplink is trusted."""
    alarming_surprise_without_uplink: float = 6.0
    """For any other UE, whose prior is rougher."""
    alarm_step_limit: float = 2.5
    """The most that one report adds, in nats."""
    alarm_limit: float = 4.0
    """Its threshold in nats."""
    slow_doppler: float = 0.35
    """In radians per slot. The test leaves out faster UEs, whose filters forget quickly anyway."""


TUNING = LoopTuning()
