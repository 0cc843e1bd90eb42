from melody_hf.models.autoencoder.model import AudioAutoencoderKL

__all__ = ["AudioAutoencoderKL"]
