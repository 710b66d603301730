"""Sampled signals, in NumPy alone: captures and their files, tones, waveforms, and iterative learning."""
