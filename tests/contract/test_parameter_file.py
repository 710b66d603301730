import json
from dataclasses import replace
from pathlib import Path

import pytest

from coanda.contract import InputError, read_parameters, write_parameters
from coanda.contract.bank import DESCRIPTION, SETTINGS, bank_image, describe, unpack_description
from coanda.contract.files import replacing
from support import edited, example_parameters, write


@pytest.fixture
def text():
    return write_parameters(example_parameters(), "p.json").read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_reads_back_however_it_was_saved(text, encoding):
    Path("p.json").write_bytes(text.replace("500.0", "500").replace("\n", "\r\n").encode(encoding))
    assert read_parameters("p.json") == example_parameters()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:2000], "damaged"),
        (lambda text: "[]", "no format version"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: edited(text, ('"ceiling": 20971', '"ceiling": 20972')), "checksum"),
        (lambda text: json.dumps(json.loads(text) | {"format": 3}), "reads up to format 2"),
        (lambda text: text + " " * (1 << 20), "1 MiB"),
    ],
)
def test_damage_is_named(text, damage, cause):
    with pytest.raises(InputError, match=cause):
        read_parameters(write(Path("p.json"), damage(text)))


def test_a_schedule_that_outruns_the_pipeline_is_refused():
    good = example_parameters()
    hasty = good.step[:4] + tuple(term for term in good.step[4:] if term.mantissa)
    with pytest.raises(InputError, match="before it is ready"):
        read_parameters(write_parameters(replace(good, step=hasty), "p.json"))


def test_the_bank_describes_itself_and_cuts_a_long_name_between_characters():
    parameters = replace(example_parameters(), name="x" + "é" * 150, unit="µm")
    described = unpack_description(bank_image(parameters)[DESCRIPTION:SETTINGS])
    assert described == replace(describe(parameters), name="x" + "é" * 59)


def test_a_failed_write_leaves_the_old_file_and_no_scratch():
    path = write(Path("kept.txt"), "old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(entry.name, entry.read_text()) for entry in Path().iterdir()] == [("kept.txt", "old")]
