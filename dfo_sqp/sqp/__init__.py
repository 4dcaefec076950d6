"""The solver: generators that ask for runs, and never call a simulator themselves."""
