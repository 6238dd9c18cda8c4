"""The run folder: its lock, the pieces kept for resuming, the manifest, and the steps that fill it."""
