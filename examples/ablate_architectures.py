"""The paper's architecture ablation, and a row for each of our departures from its DPD.

    accelerate launch examples/ablate_architectures.py --train_data_dir MUSIC --output_dir OUT

The flags are those of `train_dpd.py`, and `--rows`. The pipeline lends its codec, tokenizer, MuLan
and DPD's size.
"""

from melody_hf.evaluation.architectures.run import main

if __name__ == "__main__":
    main()
