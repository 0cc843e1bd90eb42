"""The sampler, and the clips, edits, loops and streams made with it. It reads no text or file."""
