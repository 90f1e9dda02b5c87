"""The first stage: ways to get near the answer from the magnitudes alone."""
