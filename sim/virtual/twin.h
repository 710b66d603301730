// The twin, as in sim/twin.py, built from the numbers that board.py flattens.
#pragma once
#include <algorithm>
#include <cmath>
#include <complex>
#include <deque>
#include <numeric>
#include <random>
#include <vector>

// Reads numbers, and lists that begin with their length.
struct Numbers {
    const double* next;

    double one() { return *next++; }
    std::vector<double> list() {
        const size_t length = one();
        next += length;
        return {next - length, next};
    }
};

inline double at_knots(const std::vector<double>& values, double place) {
    if (place >= values.size() - 1) return values.back();
    const size_t knot = place;
    return values[knot] + (place - knot) * (values[knot + 1] - values[knot]);
}

// These two are as in sim/surroundings.py.
struct FlowDrift {
    const double knot_samples;
    const std::vector<double> gains, delays;
    std::deque<double> recent;

    explicit FlowDrift(Numbers& n)
        : knot_samples(n.one()), gains(n.list()), delays(n.list()),
          recent(std::lround(*std::max_element(delays.begin(), delays.end())) + 1, 0.0) {}

    double apply(double effective, double place) {
        recent.pop_back(), recent.push_front(effective);
        return at_knots(gains, place) * recent[size_t(at_knots(delays, place) + 0.5)];
    }
};

struct SecondSignal {
    const double amplitude, turns, following, noise, pulled_sample, pulled_level;
    std::mt19937_64 random;
    const std::vector<double> levels;
    double lagging;
    std::normal_distribution<double> gaussian;

    explicit SecondSignal(Numbers& n)
        : amplitude(n.one()), turns(n.one()), following(n.one()), noise(n.one()), pulled_sample(n.one()),
          pulled_level(n.one()), random(~uint64_t(n.one())), levels(n.list()), lagging(levels[0]) {}

    double advance(int64_t samples, double place) {
        const double sine = amplitude ? amplitude * std::sin(2 * M_PI * turns * samples) : 0;
        lagging += following * (at_knots(levels, place) + sine - lagging);
        return (samples >= pulled_sample ? pulled_level : lagging) + (noise ? noise * gaussian(random) : 0);
    }
};

class Twin {
public:
    double flow_gain = 1, wanted_place = -1, deflection = 0, sensor_volts, second_level;

    explicit Twin(Numbers& n)
        : drives_per_sample(n.one()), carrier_turns(n.one()), is_signed(n.one()), low(n.one()), high(n.one()),
          unforced(n.one()), noise(n.one()), leak(n.one()), runaway(n.one()), random(uint64_t(n.one())),
          in_transit(size_t(n.one()), 0.0), taps_real(n.list()), taps_imag(n.list()), numerator(n.list()),
          denominator(n.list()), transition(n.list()), tone_turns(n.list()), tone_amplitudes(n.list()),
          disturbance(n.list()), drift(n), second(n), history(2 * taps_real.size()),
          state(size_t(std::lround(std::sqrt(transition.size())))), following(state.size()) {
        sensor_volts = unforced, second_level = second.lagging;
    }

    void drive(double volts) {
        last_drive = volts;
        const double x = std::clamp(amplitude(volts), low, high);
        in_transit.push_back(polynomial(numerator, x) / polynomial(denominator, x));
    }

    void sample() {
        double sum = 0;
        for (int n = 0; n < drives_per_sample; n++) {
            // A drive that is still on its way to the DAC leaves the last one in force.
            if (!in_transit.empty()) {
                effective = in_transit.front();
                in_transit.pop_front();
            }
            sum += effective;
        }
        const size_t size = state.size();
        move_the_flow();
        state[size - 2] = flow_gain * drift.apply(sum, place) / drives_per_sample;
        state[size - 1] = gaussian(random);
        for (size_t row = 0; row < size; row++)
            following[row] = std::inner_product(state.begin(), state.end(), &transition[row * size], 0.0);
        state.swap(following);
        deflection = state[size - 2];
        const double turbulence = state[size - 1];
        if (std::abs(deflection) > runaway)
            for (double& value : state) value *= runaway / std::abs(deflection);
        deflection += disturbance[++samples % disturbance.size()];
        for (size_t n = 0; n < tone_turns.size(); n++)
            deflection += tone_amplitudes[n] * std::sin(2 * M_PI * tone_turns[n] * samples);
        sensor_volts = unforced + deflection + turbulence + noise * gaussian(random) + leak * last_drive;
        second_level = second.advance(samples, place);
    }

private:
    // Along the drift's knots with time; or at that same pace toward a place that is asked for.
    void move_the_flow() {
        const double pace = 1 / drift.knot_samples;
        if (wanted_place < 0) place = samples / drift.knot_samples;
        else if (samples) place += std::clamp(wanted_place - place, -pace, pace);
        else place = wanted_place, second.lagging = at_knots(second.levels, place);
    }

    static double polynomial(const std::vector<double>& rising, double x) {
        double sum = 0;
        for (auto term = rising.rbegin(); term != rising.rend(); ++term) sum = sum * x + *term;
        return sum;
    }

    double amplitude(double volts) {
        if (carrier_turns == 0) return volts;
        // Each drive is stored twice, so that the newest `length` are always side by side.
        const size_t length = taps_real.size();
        newest = (newest + length - 1) % length;
        history[newest] = history[newest + length] = volts;
        const std::complex<double> analytic(
            std::inner_product(taps_real.begin(), taps_real.end(), &history[newest], 0.0),
            std::inner_product(taps_imag.begin(), taps_imag.end(), &history[newest], 0.0));
        const double turns = carrier_turns * (drives++ - int64_t(length / 2));
        return is_signed ? -(analytic * std::polar(1.0, -2 * M_PI * turns)).imag() : std::sqrt(std::norm(analytic));
    }

    const int drives_per_sample;
    const double carrier_turns;
    const bool is_signed;
    const double low, high, unforced, noise, leak, runaway;
    std::mt19937_64 random;
    std::deque<double> in_transit;
    const std::vector<double> taps_real, taps_imag, numerator, denominator, transition;
    const std::vector<double> tone_turns, tone_amplitudes, disturbance;
    FlowDrift drift;
    SecondSignal second;
    std::vector<double> history, state, following;
    std::normal_distribution<double> gaussian;
    size_t newest = 0;
    int64_t drives = 0, samples = 0;
    double effective = 0, last_drive = 0, place = 0;
};
