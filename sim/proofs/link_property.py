"""What the link guarantees, whatever bytes arrive."""

from amaranth import Array, Module, Mux, Signal
from amaranth.asserts import AnyConst, AnySeq
from amaranth.hdl import Assert, Assume, Cover
from amaranth.lib import wiring
from amaranth.lib.crc.catalog import CRC32_ISO_HDLC

from coanda.contract.frames import Frame, Kind
from coanda.hdl.link.framing import FrameReceiver
from coanda.hdl.link.server import Server

from .harness import Property, cut

_BYTE_CLOCKS = 5


class BadFramesWriteNothing(Property):
    """The gateware's CRC is checked against Amaranth's, run over the bytes that enter the buffer."""

    name, claim = "bad_crc", "A frame with a bad CRC writes nothing"
    fault, induction_depth = "a CRC check that always passes", 7
    _frame = Frame(Kind.WRITE, 1, 11, bytes(4)).encode()

    @property
    def search_depth(self) -> int:
        return _BYTE_CLOCKS * len(self._frame) + 72

    def state(self, m: Module) -> None:
        m.submodules.receiver = receiver = FrameReceiver()
        m.submodules.server = server = Server()
        m.submodules.judge = judge = CRC32_ISO_HDLC(data_width=2).create()
        wiring.connect(m, receiver.request, server.request)
        if self.faulty:
            cut(receiver.crc, "matches", 1)
        byte, pairs = Signal(8), Signal(4)
        stored, valid, good = receiver.write, receiver.request.valid, Signal()
        m.d.comb += [
            receiver.i.valid.eq(AnySeq(1)),
            receiver.i.payload.eq(AnySeq(8)),
            server.o.ready.eq(AnySeq(1)),
            judge.start.eq(receiver.crc.clear),
            judge.valid.eq((pairs != 0) & ~judge.start),
            judge.data.eq(byte),
        ]
        m.d.sync += [
            byte.eq(Mux(stored.en, stored.data, byte[2:])),
            pairs.eq(Mux(stored.en, 15, Mux(judge.start, 0, pairs[1:]))),
        ]
        with m.If(~valid):
            m.d.sync += good.eq(judge.match_detected & (pairs == 0))
        m.d.comb += [
            Assert(~(server.bus.write | server.bus.byte) | valid & good),
            Assert(~valid | good & ~stored.en),  # and the buffer keeps that frame meanwhile
            Assert(receiver.crc.crc == judge.crc),
            Assert(valid | server.waiting),
            Cover(server.bus.write),
        ]
        if self.searching:
            self._send_a_frame(m, receiver)

    def _send_a_frame(self, m: Module, receiver: FrameReceiver) -> None:
        """A solver is slow to find a CRC by itself. It may still choose to damage this one."""
        clock, place = Signal(range(_BYTE_CLOCKS)), Signal(range(len(self._frame) + 1))
        sending = (clock == 0) & (place < len(self._frame))
        m.d.sync += [clock.eq(Mux(clock == _BYTE_CLOCKS - 1, 0, clock + 1)), place.eq(place + sending)]
        damage = AnyConst(1) & (place == len(self._frame) - 2)
        m.d.comb += [
            Assume(receiver.i.valid == sending),
            Assume(receiver.i.payload == Array(self._frame)[place] ^ damage),
        ]
