"""Channel estimation for paths at any angle and delay, by sparse Bayesian learning.

**The model.** A UE's channel is a sum of plane waves on a grid of angles and delays. Each grid
point is called an atom. The atoms' gains are independent, x_a ~ CN(0, γ_a), and change from slot
to slot with Jakes' correlation K. With Φ the atoms' responses at the pilots, the received pilots y
of the last few slots are Gaussian with the covariance

    C = K ∘ Φ·diag(γ)·Φᴴ + σ²I,

where ∘ multiplies each entry by the correlation between the slots of its two pilots. Given the
powers γ, the noise σ² and the Doppler in K, the estimate is the linear minimum mean squared error
(LMMSE) one; for one slot it is x = γ·Φᴴα with α = C⁻¹y. Sparse Bayesian learning finds those
parameters from y itself, by raising its likelihood.

**Axes.** B UEs, R antennas of a UE, M ports, Q polarisations, A angles, D delays, N subcarriers,
L taps, S slots, P pilots of one slot, n pilots of all slots.

**Words.**

    cost      a negative log likelihood, in nats
    window    the range of delays that a UE's atoms cover
    flat      of powers: the same at all angles of a delay, as on an uncalibrated array
    lit       of an angle: the pilots send energy towards it
    live      of a slot: it was received, and the UE has not started afresh since
    offset    a slot's own gain, phase and timing error, which the receiver adds
    evidence  of a tap: the nats by which the pilots favour a path there; as the record
              `Evidence`: the found and expected terms of the likelihood's gradient
    mean field    an approximation of the expected terms that needs no inverse of C
    found, expected    the energy that the pilots show along an atom, and what the model expects

**The files**, from the top down:

    angle_delay    the public estimator; `estimators/learned` is the other user of this package
    filter         one step for a batch: checks, units, and which UEs start or go on
    first_slot     a UE's first slot: search for the window of delays, and learn the powers in it
    window_powers  the ways to learn them in one window
    later_slot     what all later slots share: offsets, a wider window, when to start afresh
    joint_slot     a later slot that is fitted jointly with the last few, by the model above
    kalman_slot    a later slot of many changing pilots, by the Kalman filter in `kalman`
    state          what is kept between slots; `history` holds the pilots of the last few

    powers         MacKay's update of γ and σ²
    motion         Jakes' correlation K, its state-space stand-in, and the Doppler's estimate
    window         where among the N delays the paths may lie
    directions     whether the ports show plane waves at all
    error          the error that an estimate expects of itself
    structure      the tests by which `Auto` chooses this package or the paper's algorithms

    posterior      the interface to C: solve, likelihood, and the likelihood's gradient
    exact          its two exact forms, by Cholesky and by Kronecker factorisation
    halves         a quicker stand-in for the first of them, from which only powers are learned
    iterative      its form for many pilots, by conjugate gradients
    mean_field     the traces and the determinant that the iterative form cannot compute exactly
    atoms          products with Φ
    grid           the plane waves themselves
"""
