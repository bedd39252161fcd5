"""The number of losses in a year."""
