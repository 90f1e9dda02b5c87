"""Fourier ptychography. `plan.py` is the place to start reading."""
