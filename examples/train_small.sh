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
    [[ $1 == card ]] || rm -f "$out/done/export" "$out/done/card" # this step outdates them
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

# The text side and the LM go on with fresh pieces, more of them for soloists and small groups.
# The shipped runs of the LM and the planner were given --minutes too.
chamber=$(python -c 'from melody_hf.corpus import load_styles
from melody_hf.corpus.genre import genre_of
print(",".join(name for name, style in load_styles().items() if genre_of(style).name == "chamber"))')
pieces=(--stereo 0 --sources "$out/sources" --workers 2)
step corpus-3 melody-hf corpus -o "$out/corpus-3/all" --hours "$(scaled 38)" --seed 2 "${pieces[@]}"
step chamber melody-hf corpus -o "$out/corpus-3/chamber" --hours "$(scaled 12)" --seed 3 "${pieces[@]}" \
  --styles "$chamber"
step data-3 melody-hf prepare "$out/corpus-3" -o "$out/data-3"
places=(--train_data_dir "$out/data-3" --cache_dir "$out/cache-3" --output_dir "$out/pipeline-3")
step mulan-2 train mulan 2500 --text_only --train_batch_size 192 --learning_rate 2e-3 \
  --pretrained_model_name_or_path "$out/pipeline-2"
step lm-3 train lm 888 --learning_rate 1e-3 --compile
step planner-2 train planner 664 --learning_rate 2e-3
step planner-3 train planner 246 --learning_rate 1.5e-3 --lr_warmup_steps 8 --seed 1 \
  --train_batch_size 8 --requests 24 \
  --pretrained_model_name_or_path "$out/pipeline-3" --output_dir "$out/pipeline-4"
# Left as they are, these two read descriptions no better, and play plain genres worse.
step average python "$examples/average.py" "$out/pipeline-2" "$out/pipeline-4" "$out/averaged" \
  --components mulan planner

# Once more, on fresh pieces. The mean of two runs of the LM predicts held-out tokens better than either.
step corpus-4 melody-hf corpus -o "$out/corpus-4" --hours "$(scaled 40)" --seed 4 "${pieces[@]}"
step data-4 melody-hf prepare "$out/corpus-4" -o "$out/data-4"
step export-4 python "$examples/export_fp16.py" "$out/averaged" "$out/start-4"
places=(--train_data_dir "$out/data-4" --cache_dir "$out/cache-4")
from=--pretrained_model_name_or_path
step mulan-3 train mulan 1500 --text_only --train_batch_size 192 --learning_rate 2e-3 --nearness 5 \
  --text_noise 0.5 $from "$out/start-4" --output_dir "$out/pipeline-5"
step lm-4 train lm 900 --learning_rate 1e-3 --compile $from "$out/pipeline-5" --output_dir "$out/pipeline-6"
step planner-4 train planner 400 --learning_rate 1.5e-3 --lr_warmup_steps 10 --train_batch_size 16 \
  --requests 10 $from "$out/pipeline-5" --output_dir "$out/pipeline-7"
step lm-5 train lm 560 --learning_rate 1e-3 --compile --seed 1 $from "$out/pipeline-7" \
  --output_dir "$out/pipeline-8"
step average-2 python "$examples/average.py" "$out/pipeline-6" "$out/pipeline-8" "$out/averaged-2" --components lm
step average-3 python "$examples/average.py" "$out/start-4" "$out/averaged-2" "$out/averaged-3" \
  --components mulan planner

# The text side once more, with misspelt captions. The shipped planner was given --minutes 22.
step corpus-5 melody-hf corpus -o "$out/corpus-5" --hours "$(scaled 30)" --seed 5 "${pieces[@]}"
step data-5 melody-hf prepare "$out/corpus-5" -o "$out/data-5"
step export-5 python "$examples/export_fp16.py" "$out/averaged-3" "$out/start-5"
places=(--train_data_dir "$out/data-5" --cache_dir "$out/cache-5")
step mulan-4 train mulan 1500 --text_only --train_batch_size 192 --learning_rate 2e-3 --nearness 5 \
  --text_noise 0.5 --misspelt 16 $from "$out/start-5" --output_dir "$out/pipeline-9"
step planner-5 train planner 541 --learning_rate 1e-3 --lr_warmup_steps 10 --train_batch_size 16 \
  --requests 10 $from "$out/pipeline-9" --output_dir "$out/pipeline-10"
step average-4 python "$examples/average.py" "$out/start-5" "$out/pipeline-10" "$out/averaged-4" \
  --components planner

# And with as many soloists as bands, whose names are otherwise rare.
step corpus-6 melody-hf corpus -o "$out/corpus-6/all" --hours "$(scaled 16.4)" --seed 5 "${pieces[@]}"
step chamber-6 melody-hf corpus -o "$out/corpus-6/chamber" --hours "$(scaled 14)" --seed 6 "${pieces[@]}" \
  --styles "$chamber"
step data-6 melody-hf prepare "$out/corpus-6" -o "$out/data-6"
step export-6 python "$examples/export_fp16.py" "$out/averaged-4" "$out/start-6"
places=(--train_data_dir "$out/data-6" --cache_dir "$out/cache-6")
step mulan-5 train mulan 800 --text_only --train_batch_size 192 --learning_rate 1e-3 --nearness 5 \
  --text_noise 0.5 --misspelt 8 $from "$out/start-6" --output_dir "$out/pipeline-11"
step planner-6 train planner 300 --learning_rate 1e-3 --lr_warmup_steps 10 --train_batch_size 16 \
  --requests 10 $from "$out/pipeline-11" --output_dir "$out/pipeline-12"
step average-5 python "$examples/average.py" "$out/start-6" "$out/pipeline-12" "$out/averaged-5" \
  --components planner

# Given few pieces, the planner learns their tempos by heart. Excerpts give it thousands in few hours.
# The shipped runs had two processes with half of these batches each, and the planner's had --minutes 20.
step corpus-7 melody-hf corpus -o "$out/corpus-7/all" --hours "$(scaled 14)" --seed 9 "${pieces[@]}" \
  --excerpt 10
step chamber-7 melody-hf corpus -o "$out/corpus-7/chamber" --hours "$(scaled 4)" --seed 10 "${pieces[@]}" \
  --excerpt 10 --styles "$chamber"
step data-7 melody-hf prepare "$out/corpus-7" -o "$out/data-7"
step export-7 python "$examples/export_fp16.py" "$out/averaged-5" "$out/start-7"
places=(--train_data_dir "$out/data-7" --cache_dir "$out/cache-7")
step mulan-6 train mulan 1500 --text_only --train_batch_size 192 --learning_rate 1.5e-3 --nearness 5 \
  --text_noise 0.5 --misspelt 8 $from "$out/start-7" --output_dir "$out/pipeline-13"
step planner-7 train planner 513 --learning_rate 1.5e-3 --lr_warmup_steps 10 --train_batch_size 20 \
  --requests 10 $from "$out/pipeline-13" --output_dir "$out/pipeline-14"

# The student goes on against the music itself. The shipped runs were given --minutes 9, 32 and 38, and
# the last two had two processes with half of these batches each.
step corpus-8 melody-hf corpus -o "$out/corpus-8/all" --hours "$(scaled 13)" --seed 11 "${pieces[@]}" \
  --excerpt 20
step chamber-8 melody-hf corpus -o "$out/corpus-8/chamber" --hours "$(scaled 5)" --seed 12 "${pieces[@]}" \
  --excerpt 20 --styles "$chamber"
step data-8 melody-hf prepare "$out/corpus-8" -o "$out/data-8"
step export-8 python "$examples/export_fp16.py" "$out/pipeline-14" "$out/start-8"
places=(--train_data_dir "$out/data-8" --cache_dir "$out/cache-8" --lr_warmup_steps 10)
step polish train polish 96 --learning_rate 1e-3 --train_batch_size 4 $from "$out/start-8" \
  --output_dir "$out/pipeline-15"
step polish-2 train polish 346 --learning_rate 1e-3 --seed 1 $from "$out/pipeline-15" \
  --output_dir "$out/pipeline-16"
step polish-3 train polish 364 --learning_rate 7e-4 --seed 2 --guidance 1.25 $from "$out/pipeline-16" \
  --output_dir "$out/pipeline-17"

# Once more, with six more hours of soloists. The shipped run was given --minutes 114, and had two
# processes with half of this batch each.
step chamber-9 melody-hf corpus -o "$out/corpus-8/soloists" --hours "$(scaled 6)" --seed 13 "${pieces[@]}" \
  --excerpt 20 --styles "$chamber"
step data-9 melody-hf prepare "$out/corpus-8" -o "$out/data-9"
places=(--train_data_dir "$out/data-9" --cache_dir "$out/cache-9" --lr_warmup_steps 10)
step polish-4 train polish 1051 --learning_rate 1e-3 --seed 3 --guidance 1.25 $from "$out/pipeline-17" \
  --output_dir "$out/pipeline-18"

step export python "$examples/export_fp16.py" "$out/pipeline-18" "$out/melody-small"
step card python "$examples/write_card.py" "$out" "$out/melody-small"
