"""What a board adds to its drive or its reference: experiments, sines and waveforms."""
