"""From a serial port to a board's registers."""
