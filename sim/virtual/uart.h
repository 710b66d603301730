// The USB bridge's side of the UART, at the exact baud rate. Times are in clocks.
#pragma once
#include <cstdint>
#include <deque>
#include <vector>

class Uart {
public:
    std::deque<uint8_t> to_board;
    std::vector<uint8_t> from_board;

    explicit Uart(double clocks_per_bit) : bit_time(clocks_per_bit) {}

    bool transmit(int64_t clock) {
        if (clock < next_bit) return level;
        if (sending == 0 && to_board.empty()) {
            next_bit = clock + 64;
            return level;
        }
        if (sending == 0) {
            sending = (to_board.front() | 0x100) << 1;
            to_board.pop_front();
        }
        level = sending & 1, sending >>= 1, next_bit += bit_time;
        return level;
    }

    void receive(int64_t clock, bool line) {
        if (bits_left == 0) {
            if (!line) bits_left = 9, next_look = clock + 1.5 * bit_time - 0.5;
        } else if (clock >= next_look) {
            next_look += bit_time;
            if (--bits_left) received = received >> 1 | line << 7;
            else if (line) from_board.push_back(received);
        }
    }

private:
    const double bit_time;
    double next_bit = 0, next_look = 0;
    unsigned sending = 0, bits_left = 0;
    uint8_t received = 0;
    bool level = true;
};
