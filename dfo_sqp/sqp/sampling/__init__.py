"""Where to run next, in order to learn."""
