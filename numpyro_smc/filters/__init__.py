"""The one particle loop, and the effect handlers that configure it."""
