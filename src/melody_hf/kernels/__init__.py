"""Precision and fast paths. Each is tested against the plain code of `models/`."""
