"""Reading, writing and analysing audio. Nothing here knows about the models."""
