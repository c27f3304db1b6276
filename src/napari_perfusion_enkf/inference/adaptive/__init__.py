"""The adaptive model: a bank of Kalman filters whose prior weights are learned from the scan."""
