#!/usr/bin/env bash
# Every command that made melody-small: bash examples/train_small.sh [FOLDER [SHARE [STEP...]]]
# Run it again to go on after an interruption. SHARE scales the corpus and every stage's steps: 0.002
# tries the whole recipe out. With STEPs named, only those run, so that each core can take its own.
# Needs the train extra, a C++ compiler, and what docs/corpus.md lists for whole pieces.
set -euo pipefail
examples=$(dirname "$0")
out=${1:-runs/small}
share=${2:-1}
chosen=" ${*:3} "
mkdir -p "$out/done"
# Without these, glibc hands large tensors back to the kernel, and every step faults them in again.
export MALLOC_MMAP_THRESHOLD_=2000000000 MALLOC_TRIM_THRESHOLD_=4000000000

scaled() { python -c 'import sys; print(float(sys.argv[1]) * float(sys.argv[2]))' "$1" "$share"; }
step() { # name, command
  if [[ ! -e $out/done/$1 && ($chosen == "  " || $chosen == *" $1 "*) ]]; then
    "${@:2}"
    touch "$out/done/$1"
  fi
}
train() { # stage, steps, flags
  steps=$(scaled "$2")
  python "$examples/train_$1.py" "${places[@]}" \
    --max_train_steps "${steps%.*}" --lr_scheduler linear --resume_from_checkpoint latest "${@:3}"
}

step sources melody-hf sources -o "$out/sources"
step corpus melody-hf corpus -o "$out/corpus" --hours "$(scaled 100)" --sources "$out/sources" --workers 2
step data melody-hf prepare "$out/corpus" -o "$out/data" --stereo

places=(--preset small --train_data_dir "$out/data" --output_dir "$out/pipeline")
step vae train vae 3000 --compile
step semantic train semantic 1500
step mulan train mulan 1500 --compile
step lm train lm 1500 --compile
step dpd train dpd 1300 --compile
step planner train planner 1150
step widener train widener 1500
step lm-2 train lm 3400 --compile
step dpd-2 train dpd 3400 --compile

# Distillation has pieces of its own. The shipped run was given --minutes 80, and took this many steps.
step corpus-2 melody-hf corpus -o "$out/corpus-2" --hours "$(scaled 40)" --seed 1 --stereo 0 \
  --sources "$out/sources" --workers 2
step data-2 melody-hf prepare "$out/corpus-2" -o "$out/data-2"
step pipeline-2 python "$examples/export_fp16.py" "$out/pipeline" "$out/pipeline-2"
places=(--train_data_dir "$out/data-2" --output_dir "$out/pipeline-2")
step distill train distill 1585 --compile

step export python "$examples/export_fp16.py" "$out/pipeline-2" "$out/melody-small"
step card python "$examples/write_card.py" "$out" "$out/melody-small"
