"""What is read off a finished result: lesion volumes, regions, replay."""
