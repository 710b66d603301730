// What stands outside the FPGA, for either board: the twin, the converters' arithmetic, and the host's bytes.
#pragma once
#include <memory>

#include "Vtop.h"
#include "converters.h"
#include "twin.h"
#include "uart.h"

// Mirrored in board.py.
enum Sensor { WORKING, STUCK, AT_LOW_RAIL, AT_HIGH_RAIL, UNPLUGGED, OPEN, FROZEN };
struct Conditions {
    double flow_gain, flow_place;
    int32_t sensor, button, hold, trigger, other_dac, adc_stuck, dac_stuck, second;
};
struct Probes {
    double seconds, deflection, peak_drive, drive;
    uint32_t dac_code, dac_digest, green, red, sync;  // the digest is of every word so far
    uint32_t sync_changes;                            // in the latest run
};

struct Rig {
    const double clock_ns, adc_lsb, dac_lsb;
    const int adc_bits, dac_bits;
    const bool centred, is_dac121;
    Uart uart;
    Twin twin;
    Violations violations;
    VerilatedContext context;
    std::unique_ptr<Vtop> top;
    Conditions conditions{1, -1, WORKING};
    Probes probes{};
    std::vector<double> sync_times;  // of those changes
    int64_t clock = 0;
    unsigned code = 0, second_code = 0;
    double last_level = 0, last_second_level = 0;  // while each input last worked
    std::mt19937_64 random;
    std::normal_distribution<double> gaussian;
    bool sampled = false, unplugged = false, second_unplugged = false, amplifier_on = false;

    explicit Rig(Numbers n)
        : clock_ns(n.one()), adc_lsb(n.one()), dac_lsb(n.one()), adc_bits(n.one()), dac_bits(n.one()),
          centred(n.one()), is_dac121(n.one()), uart(n.one()), twin(n) {}

    // As at power-on: every register and block RAM takes its value from the bitstream.
    void load_bitstream() {
        top.reset();
        top = std::make_unique<Vtop>(&context);
        amplifier_on = !centred;
    }

    void convert() {
        twin.flow_gain = conditions.flow_gain, twin.wanted_place = conditions.flow_place;
        unplugged = conditions.sensor == UNPLUGGED;  // for a whole frame, since the quick board has no single bits
        second_unplugged = unplugged || conditions.second == UNPLUGGED;
        if (sampled) twin.sample();
        read(code, last_level, conditions.sensor, twin.sensor_volts / adc_lsb);
        read(second_code, last_second_level, conditions.second, twin.second_level / (1 << (16 - adc_bits)));
        code |= conditions.adc_stuck;
        if (!sampled) code = second_code = 0;  // the first conversion after power-on is not valid
        sampled = true;
    }

    // A failed input has half a step of noise, and its follower stops 12 steps short of each rail. Both are assumed.
    // An open one floats to 60 % of the range, as an input for +-10 V does that has no resistor to ground.
    void read(unsigned& code, double& last_level, int condition, double level) {
        const double top_code = (1 << adc_bits) - 1, step = 1 << (adc_bits - 12);
        if (condition == UNPLUGGED || condition == FROZEN) return;
        if (condition == WORKING) last_level = level;
        if (condition == STUCK) level = last_level;
        if (condition == AT_LOW_RAIL) level = 12 * step;
        if (condition == AT_HIGH_RAIL) level = top_code - 12 * step;
        if (condition == OPEN) level = 0.6 * top_code;
        if (condition != WORKING) level += 0.5 * step * gaussian(random);
        code = std::clamp(std::round(level), 0.0, top_code);
    }

    void drive(unsigned word) {
        probes.dac_digest = 31 * probes.dac_digest + word + 1;
        const double level = as_fitted(word | conditions.dac_stuck) - (centred ? 1 << (dac_bits - 1) : 0);
        // The amplifier is AC-coupled, or switched on last, so the ramp to mid-scale never reaches the rig.
        amplifier_on |= word >> (dac_bits - 1);
        probes.dac_code = word, probes.drive = amplifier_on ? level * dac_lsb : 0;
        probes.peak_drive = std::max(probes.peak_drive, std::abs(probes.drive));
        twin.drive(probes.drive);
    }

    // In LSB of the DAC that the board was built for. A DAC121S101 powers down unless bits 13 and 12 are zero.
    double as_fitted(unsigned word) const {
        constexpr double COARSER = 3.3 / 4096 / (2.5 / 65536);
        if (!conditions.other_dac) return word;
        return is_dac121 ? word / COARSER : word & 0x3000 ? 0 : (word & 0xFFF) * COARSER;
    }

    void watch_sync() {
        if (top->sync != probes.sync) probes.sync = top->sync, sync_times.push_back((clock + 1) * clock_ns * 1e-9);
    }

    void read_probes() {
        probes.seconds = clock * clock_ns * 1e-9, probes.deflection = twin.deflection;
        probes.green = top->green, probes.red = top->red, probes.sync_changes = sync_times.size();
    }
};
