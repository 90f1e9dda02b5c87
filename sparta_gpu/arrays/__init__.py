"""Where arrays live: the backend selector, FFTs, rows of a batch, and checks of arguments."""
