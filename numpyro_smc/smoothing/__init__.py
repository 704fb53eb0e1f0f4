"""Smoothers, and draws of whole paths, from a filter's result."""
