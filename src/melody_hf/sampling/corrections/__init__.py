"""What sampling does beyond the paper, to make up for small models.

`sampling/bias.py` sums all that is added to the LM's logits. `timbre.py` changes DPD's latents.
"""
