// The top level, its converters, the twin and the UART in one loop, with a C interface for board.py.
#include <cstring>
#include <memory>

#include "Vtop.h"
#include "converters.h"
#include "twin.h"
#include "uart.h"

// Mirrored in board.py.
enum Sensor { WORKING, STUCK, AT_LOW_RAIL, AT_HIGH_RAIL, UNPLUGGED };
struct Conditions {
    double flow_gain;
    int32_t sensor, button;
};
struct Probes {
    double seconds, deflection, peak_drive, drive;
    int32_t dac_code, green, red;
};

struct Board {
    const double clock_ns, adc_lsb, dac_lsb;
    const int adc_bits, dac_bits;
    const bool centred, is_dac121;
    Uart uart;
    Twin twin;
    Violations violations;
    SpiWatcher adc{AD7476A, violations}, dac{is_dac121 ? DAC121S101 : AD5541A, violations};
    AdcOutput adc_output;
    VerilatedContext context;
    std::unique_ptr<Vtop> top;
    Conditions conditions{1, WORKING, 0};
    Probes probes{};
    int64_t clock = 0;
    unsigned code = 0, adc_pins = ~0u, dac_pins = ~0u;
    bool sampled = false, amplifier_on = false;

    explicit Board(Numbers n)
        : clock_ns(n.one()), adc_lsb(n.one()), dac_lsb(n.one()), adc_bits(n.one()), dac_bits(n.one()),
          centred(n.one()), is_dac121(n.one()), uart(n.one()), twin(n) {
        configure();
    }

    // As at power-on: every register and block RAM takes its value from the bitstream.
    void configure() {
        top.reset();
        top = std::make_unique<Vtop>(&context);
        top->rx = 1;
        top->eval();
        amplifier_on = !centred;
    }

    void run(int64_t clocks) {
        Vtop& pins = *top;
        twin.flow_gain = conditions.flow_gain;
        pins.button = conditions.button;
        for (const int64_t end = clock + clocks; clock < end; clock++) {
            const double now = clock * clock_ns;
            pins.rx = uart.transmit(clock);
            pins.adc_data = conditions.sensor == UNPLUGGED || adc_output.level(now + 1e-6);
            pins.clk = 0;
            pins.eval();
            pins.clk = 1;
            pins.eval();
            uart.receive(clock, pins.tx);
            if (pins.adc_pins != adc_pins) adc_changes(now, adc_pins = pins.adc_pins);
            if (pins.dac_pins != dac_pins) dac_changes(now, dac_pins = pins.dac_pins);
        }
        probes.seconds = clock * clock_ns * 1e-9, probes.deflection = twin.deflection;
        probes.green = pins.green, probes.red = pins.red;
    }

    void adc_changes(double now, unsigned pins) {
        const double last_edge = adc.taken_at;
        const auto event = adc.change(now, pins & 1, pins & 2, false);
        if (event == SpiWatcher::BIT) adc_output.shift(now);
        if (event != SpiWatcher::SELECTED) return;
        adc.require(now - last_edge >= AdcOutput::RELEASE + AdcOutput::QUIET, "the quiet time is too short");
        if (sampled) twin.sample();
        sampled = true;
        const double top_code = (1 << adc_bits) - 1;
        if (conditions.sensor == WORKING) code = std::clamp(std::round(twin.sensor_volts / adc_lsb), 0.0, top_code);
        if (conditions.sensor == AT_LOW_RAIL) code = 0;
        if (conditions.sensor == AT_HIGH_RAIL) code = top_code;
        adc_output.select(now, code);
    }

    void dac_changes(double now, unsigned pins) {
        if (dac.change(now, pins & 1, pins & 2, pins & 4) != SpiWatcher::FINISHED) return;
        dac.require(dac.word >> dac_bits == 0, "a frame selected power-down");
        const int level = int(dac.word) - (centred ? 1 << (dac_bits - 1) : 0);
        // The amplifier is AC-coupled, or switched on last, so the ramp to mid-scale never reaches the rig.
        amplifier_on |= level >= 0;
        probes.dac_code = dac.word, probes.drive = amplifier_on ? level * dac_lsb : 0;
        probes.peak_drive = std::max(probes.peak_drive, std::abs(probes.drive));
        twin.drive(probes.drive);
    }
};

extern "C" {

Board* board_new(const double* numbers) { return new Board({numbers}); }
Conditions* board_conditions(Board* board) { return &board->conditions; }
Probes* board_probes(Board* board) { return &board->probes; }
const char* board_violation(Board* board) { return board->violations.first.c_str(); }
int64_t board_backlog(Board* board) { return board->uart.to_board.size(); }

void board_free(Board* board) {
    Verilated::threadContextp(&board->context);
    delete board;
}

// A reset inside a frame would be blamed on the design, so it waits for the frames to end.
void board_reset(Board* board) {
    Verilated::threadContextp(&board->context);
    while (!(board->adc_pins & board->dac_pins & 1)) board->run(1);
    board->configure();
}

// `output` must have room for all that the UART can send in `clocks`. Returns how much it did.
int64_t board_run(Board* board, int64_t clocks, const uint8_t* input, int64_t length, uint8_t* output) {
    Verilated::threadContextp(&board->context);
    Uart& uart = board->uart;
    uart.to_board.insert(uart.to_board.end(), input, input + length);
    board->run(clocks);
    const int64_t sent = uart.from_board.size();
    std::copy(uart.from_board.begin(), uart.from_board.end(), output);
    uart.from_board.clear();
    return sent;
}

// Runs a twin alone, so that it can be compared with the Python one.
void twin_response(const double* numbers, const double* drives, int64_t samples, int64_t each, double* volts) {
    Numbers n{numbers};
    Twin twin(n);
    for (int64_t sample = 0; sample < samples; sample++) {
        for (int64_t drive = 0; drive < each; drive++) twin.drive(*drives++);
        twin.sample();
        volts[sample] = twin.sensor_volts;
    }
}
}
