"""A finished solve for a person to read: tables, and a page."""
