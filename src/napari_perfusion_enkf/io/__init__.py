"""Readers and writers. Nothing here knows the viewer."""
