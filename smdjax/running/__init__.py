"""What the command line and sweeps share: sources, methods, progress and scoring."""
