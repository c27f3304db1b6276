"""Dynamic DICOM: files -> images (scan) -> stacks (grouping) -> a series (assemble)."""
