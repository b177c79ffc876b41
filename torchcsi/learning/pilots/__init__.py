"""`torchcsi pilots`: learns where pilots lie and what they send, through an unrolled S-CoSaMP.

A *design* is a set of pilot subcarriers with their symbols. `LearnablePilots`, here called the
*pattern*, holds a design's parameters. `train.py` runs the steps below in their order.

    task.py         the channels, the noise and the scheme for which a design is made
    beams.py        chooses the eigenbeams on which learned symbols start
    objective.py    the loss, and how the soft placement hardens
    module.py       the gradient steps; `board.py` shows them in TensorBoard
    polish.py       moves single pilots after the gradient steps
    comparison.py   compares the design with pilots that were not learned

The letters are B channels, T slots, M ports, L taps, K active taps, N subcarriers and P pilots. The
differential scheme has P⁰ pilots in its initial slots, and P of those in its later slots.
"""
