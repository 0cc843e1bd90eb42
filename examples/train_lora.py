"""Train a LoRA for DPD and the LM, which `pipe.load_lora_weights(OUT)` then applies.

    accelerate launch examples/train_lora.py --train_data_dir MUSIC --output_dir OUT

`--help` lists the flags. To change the examples or the losses, subclass the stage here.
"""

from melody_hf.training.run import main
from melody_hf.training.stages.lora import LoraStage

if __name__ == "__main__":
    main(LoraStage)
