"""From scanner values to concentration curves, a mask and an arterial input."""
