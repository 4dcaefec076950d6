"""Made-up problems as users pose them: in any units, with any bounds, noise and trouble."""
