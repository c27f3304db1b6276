"""A digital brain phantom with known perfusion."""
