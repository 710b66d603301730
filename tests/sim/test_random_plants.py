from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coanda.sim import verify
from coanda.sim.benches import stimuli
from coanda.sim.loop import play
from support import ScoredModel, benched, first, random_design

pytestmark = pytest.mark.slow


@pytest.mark.soak
@settings(max_examples=3)
@given(st.integers(0, 10_000), st.sampled_from([12, 1, 5, 8]))
def test_the_rtl_verifies(seed, order):
    design = random_design(seed, order)
    found = verify(design, Path())
    assert found.failure is None
    assert found.reference_samples >= 50_000
    assert found.saturated_samples > 1000


@pytest.mark.parametrize(("seed", "order"), [(1, 12), (2, 1), (3, 5)])
def test_so_does_a_shared_core_that_is_loaded_with_the_design(seed, order):
    found = benched(random_design(seed, order))
    assert (found.failure, found.saturated_samples > 100) == (None, True)


@pytest.mark.parametrize(("seed", "order"), first(8, [(seed, 12 - 5 * seed % 12) for seed in range(100, 130)]))
def test_the_integer_model_stays_with_the_reference(seed, order):
    design = random_design(seed, order)
    scored = ScoredModel(design)
    play(stimuli.closed_loop(design, 1500), scored)
    play(stimuli.worst_case_replay(design, 2500), scored)
    play(stimuli.random_replay(1500, seed), scored)
    assert scored.scoreboard.result.failure is None
