"""The kinds of descent that the one loop can run, and the table that links them."""
