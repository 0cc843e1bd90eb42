#!/usr/bin/env bash
# Rebuild melody-mini's corpus and train it from scratch: bash examples/train_mini.sh [FOLDER [SHARE]]
# SHARE scales the corpus and every stage's steps: 0.002 tries the whole recipe out.
# Needs the train extra, a C++ compiler, and: apt-get install libfluidsynth3 fluid-soundfont-gm musescore-general-soundfont-small
set -euo pipefail
examples=$(dirname "$0")
out=${1:-runs/mini}
share=${2:-1}

scaled() { python -c 'import sys; print(float(sys.argv[1]) * float(sys.argv[2]))' "$1" "$share"; }
stage() { # name, steps, flags
  steps=$(scaled "$2")
  accelerate launch "$examples/train_$1.py" --train_data_dir "$out/data" --output_dir "$out/pipeline" \
    --max_train_steps "${steps%.*}" --lr_scheduler linear "${@:3}"
}

melody-hf corpus -o "$out/corpus" --hours "$(scaled 42)" --seed 0
melody-hf prepare "$out/corpus" -o "$out/data"

stage vae 2000 --preset mini --compile
stage vae 250 --decoder_only --waveform_mel 1.5 --train_batch_size 24
stage semantic 1200
stage mulan 650
stage mulan 9800 --text_only --train_batch_size 96 --learning_rate 1.5e-3
stage lm 3800 --compile
stage dpd 6900 --compile

python "$examples/export_fp16.py" "$out/pipeline" "$out/melody-mini"
