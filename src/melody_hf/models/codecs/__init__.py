from melody_hf.models.codecs.autoencoder import AudioAutoencoderKL
from melody_hf.models.codecs.base import Codec

__all__ = ["AudioAutoencoderKL", "Codec"]
