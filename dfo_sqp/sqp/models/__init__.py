"""What is believed between runs."""
