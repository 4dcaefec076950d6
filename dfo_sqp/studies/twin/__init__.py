"""A solve in which a cheap twin does the search, and a few accurate runs correct and judge it."""
