// The top level at its pins, clock by clock, with converters that check their timing.
#include "rig.h"

struct Board : Rig {
    SpiWatcher adc{AD7476A, violations}, dac{is_dac121 ? DAC121S101 : AD5541A, violations};
    AdcOutput adc_output, second_output;
    unsigned adc_pins = ~0u, dac_pins = ~0u;

    explicit Board(Numbers n) : Rig(n) { reset(); }

    // A reset inside a frame would be blamed on the design, so it waits for the frames to end.
    void reset() {
        while (!(adc_pins & dac_pins & 1)) run(1);
        load_bitstream();
        top->rx = top->hold_n = 1, top->trigger = conditions.trigger;
        top->eval();
    }

    void run(int64_t clocks) {
        Vtop& pins = *top;
        pins.button = conditions.button, pins.hold_n = !conditions.hold, pins.trigger = conditions.trigger;
        for (const int64_t end = clock + clocks; clock < end; clock++) {
            const double now = clock * clock_ns;
            pins.rx = uart.transmit(clock);
            pins.adc_data = unplugged || adc_output.level(now + 1e-6);
            pins.adc_second = second_unplugged || second_output.level(now + 1e-6);
            pins.clk = 0;
            pins.eval();
            pins.clk = 1;
            pins.eval();
            uart.receive(clock, pins.tx);
            watch_sync();
            if (pins.adc_pins != adc_pins) adc_changes(now, adc_pins = pins.adc_pins);
            if (pins.dac_pins != dac_pins) dac_changes(now, dac_pins = pins.dac_pins);
        }
    }

    void adc_changes(double now, unsigned pins) {
        const double last_edge = adc.taken_at;
        const auto event = adc.change(now, pins & 1, pins & 2, false);
        if (event == SpiWatcher::BIT) adc_output.shift(now), second_output.shift(now);
        if (event != SpiWatcher::SELECTED) return;
        adc.require(now - last_edge >= AdcOutput::RELEASE + AdcOutput::QUIET, "the quiet time is too short");
        convert();
        adc_output.select(now, code), second_output.select(now, second_code);
    }

    void dac_changes(double now, unsigned pins) {
        if (dac.change(now, pins & 1, pins & 2, pins & 4) != SpiWatcher::FINISHED) return;
        dac.require(dac.word >> dac_bits == 0, "a frame selected power-down");
        drive(dac.word);
    }
};

#include "interface.h"
