"""The stages. A pipeline needs vae, semantic and mulan first, then lm and dpd."""
