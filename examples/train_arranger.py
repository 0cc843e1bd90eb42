"""Train the arranger, which needs MIDI files and no audio.

    accelerate launch examples/train_arranger.py --train_data_dir MIDI --output_dir OUT

`--help` lists the flags. To change the examples or the losses, subclass the stage here.
"""

from melody_hf.training.run import main
from melody_hf.training.stages.arranger import ArrangerStage

if __name__ == "__main__":
    main(ArrangerStage)
