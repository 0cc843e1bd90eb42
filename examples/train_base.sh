#!/usr/bin/env bash
# The recipe of melody-base: bash examples/train_base.sh [FOLDER [SHARE [STAGE...]]]
# Run it again to go on after an interruption. SHARE scales the corpora and every stage's steps: 0.0005
# tries it out. With STAGEs named, only those run, so that each core can take its own.
# Needs the train extra, a C++ compiler, and what docs/corpus.md lists.
set -euo pipefail
examples=$(dirname "$0")
out=${1:-runs/base}
share=${2:-1}
chosen=" ${*:3} "
mkdir -p "$out/done"
# Without these, glibc hands large tensors back to the kernel, and every step faults them in again.
export MALLOC_MMAP_THRESHOLD_=2000000000 MALLOC_TRIM_THRESHOLD_=4000000000

scaled() { python -c 'import sys; print(float(sys.argv[1]) * float(sys.argv[2]))' "$1" "$share"; }
corpus() { # name, hours, flags; it is made when a stage first needs it
  [[ ! -e $out/done/$1 ]] || return 0
  melody-hf sources -o "$out/sources"
  melody-hf corpus -o "$out/$1" --hours "$(scaled "$2")" --sources "$out/sources" "${@:3}"
  touch "$out/done/$1"
}
train() { # stage, steps, corpus, flags
  [[ ! -e $out/done/$1 && ($chosen == "  " || $chosen == *" $1 "*) ]] || return 0
  "$3"
  steps=$(scaled "$2")
  python "$examples/train_$1.py" --output_dir "$out/pipeline" --train_data_dir "$out/$3" \
    --max_train_steps $((${steps%.*} > 0 ? ${steps%.*} : 1)) --lr_scheduler linear \
    --resume_from_checkpoint latest "${@:4}"
  touch "$out/done/$1"
}

excerpts() { corpus excerpts 40 --excerpt 12; } # many sounds in few hours
scores() { corpus scores 200 --no-audio --seed 1; }
passages() { corpus passages 111 --excerpt 30 --seed 2; }
stereo() {
  [[ ! -e $out/done/stereo ]] || return 0
  corpus wide 3 --excerpt 8 --seed 3 --stereo 1
  melody-hf prepare "$out/wide" -o "$out/stereo" --stereo
  touch "$out/done/stereo"
}

has_gpu=$(python -c 'import torch; print(int(torch.cuda.is_available()))')
batch() { # the flags for so many examples in a step; a CPU takes them in parts, to spare its memory
  if ((has_gpu)); then
    echo --train_batch_size "$1" --mixed_precision bf16 --dataloader_num_workers "$(nproc)"
  else
    echo --train_batch_size 12 --gradient_accumulation_steps $(($1 / 12))
  fi
}

train vae 9000 excerpts --preset base --compile
train semantic 1500 excerpts --preset base
train mulan 2500 excerpts --preset base --compile
train arranger 3000 scores --preset base
train lm 4500 passages --preset base $(batch 96)
train planner 2000 passages --preset base $(batch 48)
train dpd 6532 passages --preset base --compile $(batch 192)
train distill 198 passages $(batch 96)
train polish 1567 passages $(batch 96)
train widener 1500 stereo --preset base
