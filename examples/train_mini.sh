#!/usr/bin/env bash
# Rebuild melody-mini's corpus and train it from scratch: bash examples/train_mini.sh [FOLDER]
# Needs the train extra, a C++ compiler, and: apt-get install libfluidsynth3 fluid-soundfont-gm musescore-general-soundfont-small
set -euo pipefail
examples=$(dirname "$0")
out=${1:-runs/mini}

melody-hf corpus -o "$out/corpus" --hours 25 --seed 0
melody-hf prepare "$out/corpus" -o "$out/data"

stage() {
  accelerate launch "$examples/train_$1.py" --train_data_dir "$out/data" --output_dir "$out/pipeline" "${@:2}"
}
stage vae --preset mini --minutes 23 --compile
stage semantic --minutes 3.5
stage mulan --minutes 7
stage lm --minutes 32 --compile
stage dpd --minutes 57 --compile

python "$examples/export_fp16.py" "$out/pipeline" "$out/melody-mini"
