"""Kalman algebra and sigma-point rules. Arrays only: no models here."""
