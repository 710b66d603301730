import random

from hypothesis import given
from hypothesis import strategies as st

from coanda.contract.frames import MAX_WORDS, Frame, FrameParser

frames = st.builds(
    Frame,
    st.integers(0, 255),
    st.integers(0, 255),
    st.integers(0, 0xFFFF),
    st.lists(st.binary(min_size=4, max_size=4), max_size=MAX_WORDS).map(b"".join),
)


@given(st.lists(frames, max_size=4), st.integers(1, 300))
def test_frames_survive_any_splitting(sent, size):
    data, parser = b"".join(frame.encode() for frame in sent), FrameParser()
    assert [frame for at in range(0, len(data), size) for frame in parser.feed(data[at : at + size])] == sent


@given(frames, st.data())
def test_no_single_error_passes(frame, data):
    raw = frame.encode()
    at = data.draw(st.integers(0, len(raw) - 2))
    flipped = bytes([raw[at] ^ data.draw(st.integers(1, 255))])
    for replacement in (flipped, b"", raw[at : at + 1] * 2):
        assert FrameParser().feed(raw[:at] + replacement + raw[at + 1 :]) == []


def test_random_bytes_give_nothing_and_do_no_harm():
    parser, noise, good = FrameParser(), random.Random(1), Frame(1, 2, 3, b"abcd")
    for _ in range(300):
        assert parser.feed(noise.randbytes(noise.randrange(5000))) == []
        assert parser.feed(b"\0" + good.encode()) == [good]
    assert parser.feed(b"\1" * 100_000 + good.encode()) == []
