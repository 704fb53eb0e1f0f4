"""Weights, resampling, random streams and pairwise reductions. Arrays only: no models here."""
