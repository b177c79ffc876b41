"""One simulator for every feedback scheme.

    channel ─► pilots ─► air ─► UE ─► uplink ─► gNB ─► precoder
               scheme     │    scheme   │      scheme
                          └─ simulator ─┘

A scheme chooses the pilots, makes the UE's report and updates the gNB. The simulator owns all that
lies between them, so every scheme meets the same noise, timing errors, delay and lost reports.

    scheme.py       the interface; `schemes/` has one file per scheme, and `registry.py` their names
    signals.py      what passes between a scheme and the simulator
    conditions.py   the SNR, timing errors, losses and soundings of a run
    air.py          one draw of those conditions, on given channels
    cell_pilots.py  compressive pilots, which can take the place of CSI-RS
    receiver.py     the UE's prediction and eigenvectors, which all schemes on CSI-RS share
    schedule.py     the slots in which UEs report, and those in which the reports are scored
    simulator.py    the loop over slots, and the count of what a scheme spends
"""
