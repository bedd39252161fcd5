"""Two-sample tests of scaled against internal losses."""
