"""Searches for the few columns that explain the data."""
