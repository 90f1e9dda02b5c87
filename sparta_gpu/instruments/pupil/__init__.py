"""A lens's pupil from images of a point. `plan.py` is the place to start reading."""
