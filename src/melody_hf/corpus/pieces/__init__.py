"""Whole pieces: their form, harmony, arrangement and captions. `studio` makes them sound."""
