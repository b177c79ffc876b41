"""The closed loop: the gNB aims its pilots at what it does not know, and the UE sends signs.

The gNB follows each UE's channel with a Kalman filter. It beamforms the pilots so that the
predicted channel cancels in the air. The UE then receives only the prediction's error, and
reports one bit per real value of it. The uplink's soundings give the filter its prior.

The words of this package:
    value            the sum of four received pilots, of which the UE reports the two signs
    reference        the sum of eight more, against whose phase and power the values are reported
    level            the values' mean power over the reference's
    surprise         the reported level over the one that the filter expected
    wave             a plane wave, on a fine grid of angles and delays
    coefficient      the channel in one DFT beam and one tap
    rest, residual   the part of the channel that the filter's basis does not hold
    locked           of a UE: the gNB's prediction is good enough for the values to cancel
    comb             the subcarriers on which the UEs sound

The two ends:
    receiver.py      `loop_report`, the UE's side: its timing and its report
    combiner.py      `AntennaCombiner`, which comes before it in a UE with several antennas
    station.py       `LoopStation`, the gNB's public interface, which checks the input
    report.py        the format of the pilots and of the report

One slot at the gNB. Read tracker.py first, since it calls the rest in order:
    tracker.py       take in a sounding, choose the pilots, take in the reports
    aiming.py        the pilots' beams, by zero forcing on the predictions
    measurements.py  a report's signs as linear measurements, by Bussgang's decomposition
    kalman.py        the Kalman filter
    dynamics.py      its model of time: an autoregression, and the Doppler spread behind it

The filter's prior, which is refitted now and then:
    refitting.py     when to refit, from what, and the replay of past reports
    soundings.py     the angle-delay periodogram and the Doppler spread of the uplink
    evidence.py      the uplink's offset in timing, and whether the reports refute the uplink
    modes.py         a Doppler shift for each path
    priors.py        from the powers of plane waves to the filter's first belief

Shared by all of them:
    space.py         the coordinates of a channel: DFT beams and taps
    state.py         all that the gNB remembers between two slots
    tuning.py        the tuned constants

eigenbeams.py is no part of the loop. It makes the beams of the loop's rival, beamformed CSI-RS,
from the same soundings.

The letters of the tensors' axes:
    B UEs of all groups     G groups           U UEs of one group     M ports
    N subcarriers           P pilots           V values of a report   Q polarisations
    C beams times taps      K basis vectors    A angles and D delays of the plane waves
    L taps                  R UE antennas      W chosen waves
"""
