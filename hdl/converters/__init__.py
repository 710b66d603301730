"""Drivers for the ADC and the DACs."""
