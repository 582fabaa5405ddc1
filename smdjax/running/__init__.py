"""What the command line and sweeps share: sources, methods, the driver and the scorer."""
