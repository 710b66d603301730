"""Changing a rig file's keys leaves the user's comments where they were."""

import pytest

from coanda.design.rig.reader import example_text
from coanda.design.rig.writer import RigDraft
from support import PAPER, edited

LAST_KEY = "# assumed: the share of the steady control that is fed forward\n"
TONES = {
    "inline": "reject = [\n  { frequency_hz = 50 },  # mains\n  { frequency_hz = 120 },  # fan\n]  # both seen\n",
    "headed": "[[controller.reject]]\nfrequency_hz = 50  # mains\n[[controller.reject]]\nfrequency_hz = 120  # fan\n",
}


def after_editing(text, key, value):
    (draft := RigDraft(text)).edit("controller", key, value)
    return draft.text()


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("tones", ["", TONES["headed"]])
def test_a_new_key_goes_above_the_comments_of_the_next_table(newline, tones):
    text = edited(PAPER, (LAST_KEY, f"{LAST_KEY}\n# What follows\n{tones}"))
    saved = after_editing(text.replace("\n", newline), "max_sensitivity", 1.5).replace("\r", "")
    assert saved.replace("\n\n", "\n") == text.replace(LAST_KEY, f"{LAST_KEY}max_sensitivity = 1.5\n").replace(
        "\n\n", "\n"
    )


def test_a_measured_value_goes_there_too():
    (draft := RigDraft(PAPER)).set("actuator", "ceiling_volts", 0.9, "measured")
    assert "# peak\nceiling_volts = 0.9  # measured\n\n# Assumed. How much" in draft.text()


def test_a_table_that_is_removed_leaves_the_next_ones_comments():
    (draft := RigDraft(example_text("scheduled"))).set_table("actuator.curve", None, "")
    assert (
        "# Gains for each flow that the meter reads. Both limits hold at every flow in range_lpm.\n[con" in draft.text()
    )


def test_a_changed_key_keeps_its_comment_and_a_removed_one_is_commented_out():
    assert after_editing(PAPER, "feedforward", 0.7) == edited(PAPER, ("feedforward = 0.5", "feedforward = 0.7"))
    assert after_editing(PAPER, "feedforward", None) == edited(PAPER, ("feedforward = 0.5", "# feedforward = 0.5"))


@pytest.mark.parametrize("form", TONES)
@pytest.mark.parametrize(
    ("frequencies", "comments"), [([50, 120, 7], ["mains", "fan"]), ([120], ["fan"]), ([60, 120], ["fan"]), ([], [])]
)
def test_the_tones_that_stay_keep_their_comments(form, frequencies, comments):
    text = edited(PAPER, (LAST_KEY, LAST_KEY + TONES[form]))
    saved = after_editing(text, "reject", [{"frequency_hz": hz} for hz in frequencies])
    assert [tone.frequency_hz for tone in RigDraft(saved).settings.controller.reject] == frequencies
    assert all(f"# {comment}" in saved for comment in [*comments, "Optional, and assumed. How the gain"])
