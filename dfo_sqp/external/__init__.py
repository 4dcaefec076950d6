"""An executable as a function: fill in its input, run it, and read what it prints."""
