"""The one routine by which every experiment's drive grows."""

import math

from hypothesis import given
from hypothesis import strategies as st

from coanda.signals.headroom import GrowingDrive

sizes = st.floats(1e-6, 1e6)


@given(sizes, sizes, st.lists(st.lists(sizes | st.sampled_from([math.nan, math.inf]), max_size=3), max_size=8))
def test_a_drive_passes_no_bound_and_at_most_quadruples(first, most, tries):
    drive = GrowingDrive(first, most)
    assert drive.size == min(first, most)
    for allowed in tries:
        last = drive.size
        bounds = [4 * last, most, *(last if math.isnan(each) else each for each in allowed)]
        assert drive.grow(*allowed) == drive.size
        assert all(drive.size <= bound for bound in bounds)
        assert drive.size in bounds
