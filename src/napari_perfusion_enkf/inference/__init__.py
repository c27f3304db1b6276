"""From concentration curves to a posterior. This package knows arrays, not files."""
