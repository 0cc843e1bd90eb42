"""Saving, loading and publishing pipelines and LoRAs, and their cards."""
