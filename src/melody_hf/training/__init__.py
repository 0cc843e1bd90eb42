"""One loop (`loop.py`), and a stage for each model that supplies its examples and losses."""
