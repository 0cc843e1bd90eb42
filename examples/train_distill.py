"""Distil a trained DPD into a student that needs one or two unguided steps.

    accelerate launch examples/train_distill.py --train_data_dir MUSIC --output_dir OUT

`--help` lists the flags. To change the examples or the losses, subclass the stage here.
"""

from melody_hf.training.run import main
from melody_hf.training.stages.distill import DistillationStage

if __name__ == "__main__":
    main(DistillationStage)
