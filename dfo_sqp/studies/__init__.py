"""The work around a solve: scans, trade-offs and tolerances."""
