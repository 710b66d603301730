"""The link to the host: UART, frames, and the register bus."""
