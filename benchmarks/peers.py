"""The peers of speed.py: their libraries' own classes at the small sizes, with random weights.

Each function returns the networks, and a function that makes so many seconds with them.
"""

import torch


def stable_audio_3(device):
    """8 steps with no guidance, and the decoder. Its text encoder is left out, in its favour."""
    from diffusers import AutoencoderSAME, StableAudio3DiTModel

    network = StableAudio3DiTModel(
        embed_dim=1024, depth=20, num_heads=16, use_differential_attention=False
    ).eval()
    codec = AutoencoderSAME().eval()

    @torch.no_grad()
    def generate(seconds):
        frames = -(-round(seconds * codec.config.sampling_rate) // codec.downsampling_ratio)
        like = {"device": device, "dtype": network.dtype}
        latents, text = torch.randn(1, 256, frames, **like), torch.randn(1, 257, 768, **like)
        for level in torch.linspace(1, 1 / 8, 8, **like):
            latents = latents - network(latents, level[None], text, text[:, 0]).sample / 8
        return codec.decode(latents).sample.float().cpu()

    return [network, codec], generate


def musicgen(device):
    """T5-base, the decoder under guidance 3, and the 32 kHz EnCodec."""
    import transformers as hf

    text = hf.T5Config(d_model=768, d_ff=3072, num_layers=12, num_heads=12)
    codec = hf.EncodecConfig(
        sampling_rate=32_000,
        upsampling_ratios=[8, 5, 4, 4],
        num_filters=64,
        codebook_size=2048,
        target_bandwidths=[2.2],
        use_causal_conv=False,
        use_conv_shortcut=False,
    )
    config = hf.MusicgenConfig(
        text_encoder=text, audio_encoder=codec, decoder=hf.MusicgenDecoderConfig()
    )
    model = hf.MusicgenForConditionalGeneration(config).eval()
    special = dict.fromkeys(
        ("pad_token_id", "bos_token_id", "decoder_start_token_id"), codec.codebook_size
    )
    model.generation_config = hf.GenerationConfig(
        do_sample=True, guidance_scale=3.0, top_k=250, **special
    )

    def generate(seconds):
        prompt = torch.ones(1, 4, dtype=torch.long, device=device)
        steps = round(seconds * codec.frame_rate) + config.decoder.num_codebooks - 1
        return model.generate(prompt, attention_mask=prompt, max_new_tokens=steps).float().cpu()

    return [model], generate
