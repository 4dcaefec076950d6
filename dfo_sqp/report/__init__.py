"""Show a solve to a person: live progress, plots, and a page."""
