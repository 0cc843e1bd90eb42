"""Store a pipeline as `melody-mini` is stored: in fp16, and without a frozen text encoder, which
loads by name.

python examples/export_fp16.py PIPELINE OUT
"""

import argparse

import torch

from melody_hf import MeLoDyPipeline

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pipeline")
    parser.add_argument("output")
    args = parser.parse_args()
    pipe = MeLoDyPipeline.from_pretrained(args.pipeline, dtype=torch.float16)
    pipe.check_components()
    if pipe.mulan.config.freeze_text_encoder and pipe.mulan.config.text_encoder_name:
        pipe.register_modules(text_encoder=None, tokenizer=None)
    pipe.save_pretrained(args.output)
