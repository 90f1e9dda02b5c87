"""What the instruments share whose one signal has a long series of frames."""
