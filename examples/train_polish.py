"""Train a one-step student on, against the music itself and not its teacher.

    accelerate launch examples/train_polish.py --train_data_dir MUSIC --output_dir OUT

`--help` lists the flags. To change the examples or the losses, subclass the stage here.
"""

from melody_hf.training.run import main
from melody_hf.training.stages.polish import PolishingStage

if __name__ == "__main__":
    main(PolishingStage)
