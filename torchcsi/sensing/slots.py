"""The loop over slots that the echo schemes, the codecs and the streaming estimators share."""

from collections.abc import Callable
from typing import TypeVar

Sent = TypeVar("Sent")
Report = TypeVar("Report")
Output = TypeVar("Output")
State = TypeVar("State")


def run_slots(
    num_slots: int,
    policy: Callable[[int, State], Sent],
    user: Callable[[int, Sent], Report],
    station: Callable[[Report, Sent, State], tuple[Output, State]],
    state: State,
) -> tuple[list[Output], State]:
    """What the base station makes of each slot, and its last state.

    Args:
        policy: chooses a slot's pilots, from the slot's number and the station's state.
        user: gives the report that reaches the station for those pilots. It never sees the state.
        station: takes in the report and its own pilots; returns its output and its next state.
        state: the station's, before the first slot.
    """
    outputs = []
    for slot in range(num_slots):
        pilots = policy(slot, state)
        output, state = station(user(slot, pilots), pilots, state)
        outputs.append(output)
    return outputs, state
