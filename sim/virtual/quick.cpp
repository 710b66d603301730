// The top level of quick.py, run only in the clocks in which something can change.
#include "rig.h"
#include "timing.h"

void Vtop___024root___eval(Vtop___024root*);

enum Event { SAMPLE_TIMER = 1, DRIVE_TIMER = 2, MILLISECOND = 4, ADC_DONE = 8, RECEIVED = 16, UART_READY = 32 };
enum Need { MAIN_BUSY = 1, CORE_BUSY = 2, LINK_BUSY = 4, ADC_START = 8, DAC_START = 16, OFFERING = 32, TAKING = 64 };

// A part's registers may change while it is busy, and for this many clocks after. Longer work must keep `busy` high.
constexpr int TRAILING_CLOCKS = 2;

// As hdl/strobe.py: each pulse is on the first clock that is not before its exact time.
class Timer {
public:
    int64_t next = NEVER;

    explicit Timer(Numbers& n) : first(n.one()), period(n.one()), unit(n.one()) {}
    void start(int64_t now) { origin = now + first, count = -1, advance(1); }
    void advance(int64_t pulses) { count += pulses, next = origin + (count * period + unit - 1) / unit; }
    void catch_up(int64_t now) {
        if (next < now) advance((now - 1 - origin) * unit / period + 1 - count);
    }

private:
    const int64_t first, period, unit;
    int64_t origin = 0, count = 0;
};

struct Board : Rig {
    Numbers timing{TIMING};
    const int adc_latency = timing.one(), dac_latency = timing.one(), uart_latency = timing.one();
    Timer sample_timer{timing}, drive_timer{timing}, millisecond{timing}, uart_bit{timing};
    int64_t adc_done, dac_done, main_until, core_until, link_until;
    std::deque<std::pair<int64_t, uint8_t>> arriving;
    unsigned dac_word = 0;
    FrameWatcher adc{AD7476A, violations}, dac{is_dac121 ? DAC121S101 : AD5541A, violations};

    explicit Board(Numbers n) : Rig(n) { reset(); }

    void reset() {
        load_bitstream();
        top->trigger = conditions.trigger;
        top->eval();
        for (Timer* timer : {&sample_timer, &drive_timer, &millisecond, &uart_bit}) timer->start(clock);
        adc_done = dac_done = NEVER, wake(main_until), wake(core_until), wake(link_until);
        // No input reaches the first clock, so its pulses are given in one before it.
        top->events = events_at(clock), top->input_clock ^= 1;
        top->eval();
    }

    void run(int64_t clocks) {
        Vtop& pins = *top;
        if (pins.button != conditions.button) pins.button = conditions.button, wake(main_until);
        if (pins.hold != conditions.hold) pins.hold = conditions.hold, wake(main_until);
        if (pins.trigger != conditions.trigger) pins.trigger = conditions.trigger, wake(main_until);
        for (const int64_t end = clock + clocks;; clock++) {
            const bool settled = clock >= std::max({main_until, core_until, link_until});
            if (settled && !(pins.needs & (MAIN_BUSY | CORE_BUSY | LINK_BUSY)) && !pins.events)
                clock = std::max(clock, std::min(end, next_event() - 1));
            if (clock >= end) return;
            step(pins);
        }
    }

    void step(Vtop& pins) {
        const unsigned needs = pins.needs;
        if (needs & ADC_START) {
            adc.begin_frame(clock * clock_ns, adc_done != NEVER);
            convert(), adc_done = clock + adc_latency;
        }
        if (clock == dac_done) drive(dac_word), dac_done = NEVER;
        if (needs & DAC_START) {
            dac.begin_frame(clock * clock_ns, dac_done != NEVER);
            dac_word = pins.dac_word, dac_done = clock + dac_latency - 1;
            dac.require(dac_word >> dac_bits == 0, "a frame selected power-down");
        }
        if (needs & OFFERING && needs & TAKING) uart.from_board.push_back(pins.sent), uart_bit.advance(9);
        if (needs & MAIN_BUSY) wake(main_until);
        if (needs & CORE_BUSY) wake(core_until);
        if (needs & LINK_BUSY) wake(link_until);
        pins.input_clock ^= 1, pins.main_clock ^= clock < main_until;
        pins.core_clock ^= clock < core_until, pins.link_clock ^= clock < link_until;
        pins.events = events_at(clock + 1);
        Vtop___024root___eval(pins.rootp);  // eval(), without its bookkeeping for threads
        watch_sync();
    }

    void wake(int64_t& until) { until = clock + 1 + TRAILING_CLOCKS; }

    unsigned events_at(int64_t at) {
        unsigned events = 0;
        if (at == sample_timer.next) events |= SAMPLE_TIMER, sample_timer.advance(1);
        if (at == millisecond.next) events |= MILLISECOND, millisecond.advance(1);
        if (at == drive_timer.next) events |= DRIVE_TIMER, drive_timer.advance(1);
        if (at == adc_done) {
            events |= ADC_DONE, adc_done = NEVER;
            top->adc_word = unplugged ? 0xFFFF : code, top->second_word = second_unplugged ? 0xFFFF : second_code;
        }
        while (uart.next_start() <= at) {
            const int64_t valid_at = uart.next_start() + uart_latency;
            arriving.emplace_back(valid_at, uart.start_byte());
        }
        if (!arriving.empty() && at == arriving.front().first) {
            events |= RECEIVED, top->received = arriving.front().second;
            arriving.pop_front();
        }
        uart_bit.catch_up(at);
        const bool may_offer = top->needs & OFFERING || clock < link_until;
        if (at == uart_bit.next && may_offer) events |= UART_READY, uart_bit.advance(1);
        return events;
    }

    // The first clock that must be prepared for.
    int64_t next_event() {
        uart_bit.catch_up(clock + 1);
        const int64_t byte = arriving.empty() ? uart.next_start() + uart_latency : arriving.front().first;
        const int64_t ready = top->needs & OFFERING ? uart_bit.next : NEVER;
        return std::min({sample_timer.next, drive_timer.next, millisecond.next, adc_done, dac_done + 1, byte, ready});
    }
};

#include "interface.h"
