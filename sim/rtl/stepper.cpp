// A C interface to stepper.v, for Python's ctypes.
#include <cstring>

#include "Vtop.h"
#if VM_TRACE
#include "verilated_vcd_c.h"
#endif

struct Stepper {
    VerilatedContext context;
    Vtop top{&context};
#if VM_TRACE
    VerilatedVcdC waves;
#endif

    void half_clock() {
        top.clk = !top.clk;
        top.eval();
        context.timeInc(5);
#if VM_TRACE
        if (waves.isOpen()) waves.dump(context.time());
#endif
    }
};

extern "C" {

Stepper* stepper_new() {
    auto* stepper = new Stepper;
#if VM_TRACE
    stepper->context.traceEverOn(true);
    stepper->top.trace(&stepper->waves, 99);
#endif
    stepper->top.eval();
    return stepper;
}

void stepper_free(Stepper* stepper) {
    Verilated::threadContextp(&stepper->context);
    delete stepper;
}

void stepper_exchange(Stepper* stepper, const char* request, char* response) {
    Verilated::threadContextp(&stepper->context);
    Vtop& top = stepper->top;
    std::memcpy(top.request.data(), request, sizeof top.request);
    for (const bool was = top.done; top.done == was;) {
        stepper->half_clock();
        stepper->half_clock();
    }
    std::memcpy(response, top.response.data(), sizeof top.response);
}

#if VM_TRACE
// Starts writing waveforms to `path`, or stops given null.
void stepper_trace(Stepper* stepper, const char* path) {
    if (path) stepper->waves.open(path);
    else stepper->waves.close();
}
#endif
}
