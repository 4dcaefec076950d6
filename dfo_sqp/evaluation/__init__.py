"""Everything about running simulators: workers, failures, the budget and the journal."""
