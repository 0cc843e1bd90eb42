from melody_hf.models.codecs.autoencoder import AudioAutoencoderKL
from melody_hf.models.codecs.base import Codec
from melody_hf.models.codecs.stock import StockCodec

__all__ = ["AudioAutoencoderKL", "Codec", "StockCodec"]
