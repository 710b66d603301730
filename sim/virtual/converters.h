// The converters at their pins. Each checks its data sheet's timing. Times are in nanoseconds.
#pragma once
#include <string>

struct Violations {
    std::string first;

    void require(bool met, const char* part, const char* rule) {
        if (!met && first.empty()) first = std::string(part) + ": " + rule;
    }
};

struct SpiLimits {
    const char* part;
    double sclk_period, sclk_level, select_setup, select_high, data_setup, data_hold, frame_period;
    bool rising;  // the edge that takes a bit
};

constexpr SpiLimits AD7476A{"AD7476A", 50, 20, 10, 10, 0, 0, 1000, false};
constexpr SpiLimits AD5541A{"AD5541A", 20, 10, 5, 15, 10, 5, 1000, true};
constexpr SpiLimits DAC121S101{"DAC121S101", 33, 13, 0, 20, 5, 4.5, 8000, false};

// Checks the spacing of one part's frames.
class FrameWatcher {
public:
    FrameWatcher(const SpiLimits& limits, Violations& violations) : limits(limits), violations(violations) {}

    void begin_frame(double now, bool within_another = false) {
        require(!within_another, "a frame began before the last had ended");
        require(now - selected_at >= limits.frame_period - 1e-3, "frames came faster than it converts");
        selected_at = now;
    }

    void require(bool met, const char* rule) { violations.require(met, limits.part, rule); }

protected:
    const SpiLimits limits;
    Violations& violations;
    double selected_at = -1e9;
};

// Checks each bit of those frames too. Call `change` when any of the part's pins does.
class SpiWatcher : public FrameWatcher {
public:
    enum Event { NOTHING, SELECTED, BIT, FINISHED };
    unsigned word = 0, bits = 0;
    double taken_at = -1e9;

    using FrameWatcher::FrameWatcher;

    Event change(double now, bool cs_n, bool sclk, bool data) {
        Event event = NOTHING;
        if (data != was_data) {
            require(was_cs_n || now - taken_at >= limits.data_hold, "data changed too soon after SCLK");
            data_at = now;
        }
        if (was_cs_n && !cs_n) {
            require(now - deselected_at >= limits.select_high, "chip select was high too briefly");
            begin_frame(now), word = bits = 0, event = SELECTED;
        }
        if (sclk != was_sclk && !cs_n) {
            require(now - edge_at >= limits.sclk_level, "SCLK was high or low too briefly");
            edge_at = now;
            if (sclk == limits.rising) {
                require(now - taken_at >= limits.sclk_period, "SCLK is too fast");
                require(now - selected_at >= limits.select_setup, "SCLK came too soon after chip select");
                require(now - data_at >= limits.data_setup, "data changed too shortly before SCLK");
                taken_at = now, word = word << 1 | data, bits++, event = BIT;
            }
        }
        if (!was_cs_n && cs_n) {
            require(bits == 16, "a frame did not have 16 clocks");
            deselected_at = now, event = FINISHED;
        }
        was_cs_n = cs_n, was_sclk = sclk, was_data = data;
        return event;
    }

private:
    bool was_cs_n = true, was_sclk = !limits.rising, was_data = false;
    double deselected_at = -1e9, edge_at = -1e9, data_at = -1e9;
};

// Until its access time has passed, the ADC shows the wrong bit, so a read that is too early fails.
class AdcOutput {
public:
    static constexpr double ACCESS = 40, RELEASE = 36, QUIET = 50;

    void select(double now, unsigned code) { word = code, valid_at = now + ACCESS; }
    void shift(double now) { word <<= 1, valid_at = now + ACCESS; }
    bool level(double now) const { return (word >> 15 & 1) != (now < valid_at); }

private:
    unsigned word = 0;
    double valid_at = 0;
};
