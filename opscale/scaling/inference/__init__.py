"""Inference by refitting: the bootstrap over banks, and sensitivity."""
