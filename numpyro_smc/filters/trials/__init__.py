"""Runs of a filter at positions of the parameters, from which pilots, starts and proposals are made."""
