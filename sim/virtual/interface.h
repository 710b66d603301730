// The C interface for board.py. Include it after the definition of Board.
#pragma once

extern "C" {

Board* board_new(const double* numbers) { return new Board({numbers}); }
Conditions* board_conditions(Board* board) { return &board->conditions; }
Probes* board_probes(Board* board) { return &board->probes; }
const char* board_violation(Board* board) { return board->violations.first.c_str(); }
double* board_sync_times(Board* board) { return board->sync_times.data(); }
int64_t board_backlog(Board* board) { return board->uart.to_board.size(); }

void board_free(Board* board) {
    Verilated::threadContextp(&board->context);
    delete board;
}

void board_reset(Board* board) {
    Verilated::threadContextp(&board->context);
    board->reset();
}

// `output` must have room for all that the UART can send in `clocks`. Returns how much it did.
int64_t board_run(Board* board, int64_t clocks, const uint8_t* input, int64_t length, uint8_t* output) {
    Verilated::threadContextp(&board->context);
    Uart& uart = board->uart;
    uart.queue(input, length, board->clock);
    board->sync_times.clear();
    board->run(clocks);
    board->read_probes();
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
