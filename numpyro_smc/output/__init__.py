"""Results in ArviZ's layout."""
