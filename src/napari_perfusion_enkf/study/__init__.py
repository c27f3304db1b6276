"""A whole study: from a series to its maps."""
