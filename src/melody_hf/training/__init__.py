"""One loop (`loop.py`), and a stage for each model (`stages/`) that supplies its examples and named
losses.
"""
