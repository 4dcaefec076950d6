"""Searches that are made of many solves."""
