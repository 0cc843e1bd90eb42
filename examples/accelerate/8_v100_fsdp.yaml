# Shards weights, gradients and AdamW's state over the cards, which leaves more memory for the batch.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_cpu_ram_efficient_loading: false
  fsdp_reshard_after_forward: true
mixed_precision: fp16
num_machines: 1
num_processes: 8
use_cpu: false
