"""Linear maps from a signal to the field whose magnitudes are measured."""
