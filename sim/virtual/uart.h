// The USB bridge's side of the UART, at the exact baud rate. Times are in clocks.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <deque>
#include <vector>

constexpr int64_t NEVER = INT64_MAX / 2;

class Uart {
public:
    std::deque<uint8_t> to_board;
    std::vector<uint8_t> from_board;

    explicit Uart(double clocks_per_bit) : bit_time(clocks_per_bit) {}

    // The first byte starts a clock from now, or once the line is free.
    void queue(const uint8_t* bytes, int64_t length, int64_t now) {
        if (to_board.empty()) free_at = std::max(free_at, now + 1.0);
        to_board.insert(to_board.end(), bytes, bytes + length);
    }

    int64_t next_start() const { return to_board.empty() ? NEVER : int64_t(std::ceil(free_at)); }

    uint8_t start_byte() {
        const uint8_t byte = to_board.front();
        to_board.pop_front();
        next_bit = free_at, free_at += 10 * bit_time;
        return byte;
    }

    bool transmit(int64_t clock) {
        if (sending == 0 && clock >= free_at && !to_board.empty()) sending = (start_byte() | 0x100) << 1;
        if (sending && clock >= next_bit) level = sending & 1, sending >>= 1, next_bit += bit_time;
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
    double free_at = 0, next_bit = 0, next_look = 0;
    unsigned sending = 0, bits_left = 0;
    uint8_t received = 0;
    bool level = true;
};
