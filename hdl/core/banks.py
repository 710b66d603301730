"""The two parameter banks: the host fills the idle one while the other runs."""

from typing import Any

from amaranth import Cat, Const, Module, Mux, Shape, Signal, Value
from amaranth.lib import wiring
from amaranth.lib.wiring import Out

from coanda.contract.bank import ADDRESS_BITS, Setting

from ..parts import SinglePortRam, block_ram

BankPort = wiring.Signature(
    {
        "write": Out(1),  # `data` goes to `address` in the idle bank
        "address": Out(ADDRESS_BITS),
        "data": Out(32),
        "swap": Out(1),  # the banks change places at the end of this clock
        "active": Out(1),
    }
)


class Banked:
    """Builds one component's share of both banks, with `image` as the power-on contents of bank 0."""

    def __init__(self, m: Module, port: Any, image: list[int]) -> None:
        self._m, self._port, self._image = m, port, image

    def setting(self, address: Setting, shape: Any, first_bit: int = 0) -> Signal:
        """The active value of one setting."""
        m, port = self._m, self._port
        init = Const(self._image[address] >> first_bit, shape).value
        # Like the memories, settings outlast a reset, so that a bank stays whole.
        idle = Signal(shape, init=init, reset_less=True, name=f"idle_{address.name.lower()}")
        active = Signal(shape, init=init, reset_less=True, name=address.name.lower())
        with m.If(port.write & (port.address == address)):
            m.d.sync += idle.eq(port.data[first_bit:])
        with m.If(port.swap):
            m.d.sync += active.eq(idle)
        return active

    def setting_in_ram(self, address: Setting, shape: Any) -> Value:
        """As `setting`, but it takes a block RAM in place of two flip-flops for each bit."""
        word = self.memory(address.name.lower(), address, 1, shape, Const(0))
        return word.as_signed() if Shape.cast(shape).signed else word

    def memory(
        self, name: str, start: int, words: int, shape: Any, index: Value, split: bool = False, first_bit: int = 0
    ) -> Value:
        """Word `index` of the active bank's region at `start`, one clock later.

        With `split`, bank 1 has a RAM of its own. One port is enough for it, since a bank is never read while it is
        written, and it needs no initial contents. That halves the block RAM, for a multiplexer on the data.
        """
        m, port = self._m, self._port
        width, index_bits = Shape.cast(shape).width, (words - 1).bit_length()
        init = [(word >> first_bit) % (1 << width) for word in self._image[start : start + words]]
        m.submodules[name] = ram = block_ram(width, words if split else 2 * words, init)
        write, read = ram.write_port(), ram.read_port()
        writing, place = port.write & (port.address[index_bits:] == start // words), port.address[:index_bits]
        m.d.comb += [
            write.en.eq(writing & port.active if split else writing),
            write.addr.eq(Cat(place, ~port.active)),
            write.data.eq(port.data[first_bit:]),
            read.addr.eq(Cat(index[:index_bits], port.active ^ port.swap)),
        ]
        if not split:
            return read.data
        m.submodules[f"{name}_1"] = second = SinglePortRam(width, words)
        m.d.comb += [
            second.write.eq(writing & ~port.active),
            second.address.eq(Mux(second.write, place, index)),
            second.write_data.eq(port.data[first_bit:]),
        ]
        return Mux(port.active, second.read_data, read.data)
