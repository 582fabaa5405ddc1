"""CSV files, however they were saved."""
