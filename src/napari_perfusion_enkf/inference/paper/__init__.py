"""Zaspel's ensemble Kalman filter."""
