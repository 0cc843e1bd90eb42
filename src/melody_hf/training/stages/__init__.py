"""The stages, in the order in which a pipeline needs them: vae, semantic, mulan, then lm and dpd;
and lora.
"""
