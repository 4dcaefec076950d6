"""What every mode shares: coordinates, the runs so far, their noise, and comparisons."""
