"""From a prompt to samples. `melody.py` is the pipeline; `sampler.py` is the paper's Algorithms 1 and 2."""
