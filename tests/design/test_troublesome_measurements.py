"""Files of the kinds that public data showed to be read or fitted wrongly in silence. Their plants are known."""

import numpy as np
import pytest

from coanda import workflows
from coanda.contract import InputError
from support import only


def mode(gain, hz, damping):
    return lambda s: gain / (1 + 2 * damping * s / (2 * np.pi * hz) + (s / (2 * np.pi * hz)) ** 2)


def late(plant, seconds):
    return lambda s: plant(s) * np.exp(-s * seconds)


M, L, AT_10_KHZ = mode(0.7, 400, 0.15), late(lambda s: 3 / (1 + s / (2 * np.pi * 90)), 150e-6), {"period": 1e-4}
HELD, SWEPT, NAMED = late(M, 50e-6), late(M, 100e-6), {"input": "drive", "output": "position"}
# Each has its options, its plant, the frequency about which that is compared, and words from a warning.
FILES = {
    "repeated_frequencies.csv": (AT_10_KHZ, L, 100, "share 120 frequencies"),
    "unsettled_start.csv": (AT_10_KHZ, L, 100, "disagree with their neighbours"),
    "low_coherence.csv": ({"period": 0.005}, mode(2, 0.9, 0.02), 0.15, ""),
    "jitter.csv": ({}, lambda s: 0.6 / (140 * s + 1) / (20 * s + 1), 1e-3, "resampled"),
    "time_in_us_with_fs.mat": ({}, HELD, 200, "taken to be in us"),
    "level_in_dbm.csv": (AT_10_KHZ, lambda s: 0.158 * SWEPT(s), 200, "a level, and not a gain"),
    "struct_array_v5.mat": (NAMED, HELD, 200, ""),
    "struct_array_v73.mat": (NAMED, HELD, 200, ""),
    "simulink_struct_with_time.mat": (NAMED, HELD, 200, ""),
    "object_beside_vectors.mat": ({}, HELD, 200, "'guess' is a MATLAB object"),
    "rows_time_u_y.mat": ({}, HELD, 200, ""),
    "columns_f_response.npy": (AT_10_KHZ, SWEPT, 200, ""),
    "lockin_sweep.h5": (AT_10_KHZ, SWEPT, 200, ""),
    "stereo.wav": ({}, HELD, 200, ""),
    "friction_stage.csv": ({"unstable": True}, lambda s: 30 / (60 * s**2 + 150 * s), 1, "dry friction"),
}


@pytest.mark.parametrize("name", only(["low_coherence.csv"], list(FILES)))
def test_each_gives_its_plant(name, others_data):
    options, plant, middle_hz, words = FILES[name]
    found, hz = workflows.fit(others_data(f"measurements/{name}"), **options), middle_hz * np.geomspace(0.25, 4, 20)
    assert found.fit.response(hz) == pytest.approx(plant(2j * np.pi * hz), rel=0.03)
    assert np.abs(found.fit.system.poles).max() < 1 + 1e-7
    assert words in " ".join(found.warnings)


@pytest.mark.parametrize(
    ("name", "words"), [("one_sine.csv", "only at 50 Hz"), ("objects_in_struct.mat", "bench.sweep")]
)
def test_what_shows_no_plant_gives_no_rig(name, words, others_data):
    with pytest.raises(InputError, match=words):
        workflows.fit(others_data(f"measurements/{name}"), rig=others_data("measurements/rig_10k.toml"))
