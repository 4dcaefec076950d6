"""What the runs say: the archive, the noise, and where runs fail."""
