"""Messages in the page's terms. The panel holds the board, so a command that they advise would find it busy."""

import re
from typing import Any

_IN_TURN = (
    (r"Run `coanda start`, or free", "Press Resume, or free"),
    (r"Run `coanda start`", "Press Start"),
    (r"Run `coanda stop`", "Press Stop"),
    (r"Run `coanda set`", "Press End under Waveform"),
    (r"Check `coanda status`", "Check the flags under Loop"),
    (r"`coanda status` shows which is running", "Controller says if the board runs other parameters"),
    (r"Raise `measure loop --seconds`", "For longer tones, use `coanda measure loop --seconds`"),
    (r"Give --rig to have it counted, or --at to measure there", "Load its rig file under Files to have it counted"),
    (r" A longer --seconds waits longer\.| Open the board again\.", ""),
    (r"`coanda (measure|capture|identify)\b[^`]*`", r"\g<0> (quit the panel first)"),
    (r"^--(sine|triangle|pulse):", "Frequency:"),
    (r"--(sine|triangle|pulse)\b", r"a \1"),
    (r"^--offset:", "Centre:"),
    (r"^--(amplitude|duty|delay|trigger):", lambda flag: f"{flag[1].capitalize()}:"),
    (r"--trigger\b", "a trigger"),
)
_KEYS = ("error", "warnings", "problem")


def for_the_page(answer: Any, is_message: bool = False) -> Any:
    """The answer, which is plain JSON, with each message in it reworded."""
    if isinstance(answer, dict):
        return {key: for_the_page(value, key in _KEYS) for key, value in answer.items()}
    if is_message and isinstance(answer, list):
        return [for_the_page(each, True) for each in answer]
    if is_message and isinstance(answer, str):
        for pattern, replacement in _IN_TURN:
            answer = re.sub(pattern, replacement, answer)
    return answer
