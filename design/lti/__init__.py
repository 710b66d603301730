"""Linear, time-invariant systems: state space, frequency responses, and figures of a response in time."""
