"""The one loop that every solver runs on, and what a solver supplies to it."""
