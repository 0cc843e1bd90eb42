"""Train the semantic tokenizer: the Conformer, then its k-means.

    accelerate launch examples/train_semantic.py --train_data_dir MUSIC --output_dir OUT

`--help` lists the flags. To change the examples or the losses, subclass the stage here.
"""

from melody_hf.training.run import main
from melody_hf.training.stages.semantic import SemanticStage

if __name__ == "__main__":
    main(SemanticStage)
