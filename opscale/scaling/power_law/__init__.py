"""Power-law scaling by least squares (Simitzis, 2012)."""
