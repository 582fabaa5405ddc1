"""Methods that draw from every pair in each iteration, and learn values."""
