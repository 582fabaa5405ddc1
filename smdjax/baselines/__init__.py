"""The methods that the paper compares itself with, a file for each family, on the shared loop."""
