"""Recover a cluster of grains from one far-field pattern with a beam stop."""

import numpy as np

import sparta_gpu as sg

# Simulate the object, which spans a third of the field, and its centred pattern.
rng = np.random.default_rng(0)
rows, columns = np.indices((96, 96))
truth = np.zeros((96, 96))
for row, column in rng.uniform(37, 59, (9, 2)):
    truth += np.sqrt(np.maximum(25 - (rows - row) ** 2 - (columns - column) ** 2, 0))
pattern = rng.poisson(np.abs(np.fft.fftshift(np.fft.fft2(truth))) ** 2 / 10)
valid = np.hypot(rows - 48, columns - 48) > 1.5  # False behind the beam stop

# For your own files: pattern, valid = sg.read("pattern.tiff"), sg.read("good_pixels.png") != 0
result = sg.diffraction(pattern, valid=valid, signal="nonnegative")

print(result.message)
result.plot().savefig("far_field.png")
