"""Train the widener, which makes stereo and the top octave.

    accelerate launch examples/train_widener.py --train_data_dir MUSIC --output_dir OUT

`--help` lists the flags. To change the examples or the losses, subclass the stage here.
"""

from melody_hf.training.run import main
from melody_hf.training.stages.widener import WidenerStage

if __name__ == "__main__":
    main(WidenerStage)
