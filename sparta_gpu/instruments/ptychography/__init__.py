"""Scanning ptychography. `plan.py` says how the parts fit together."""
