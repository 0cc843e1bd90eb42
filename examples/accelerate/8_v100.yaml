# The paper's machine. A V100 has no bf16, so this is fp16 with loss scaling.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
mixed_precision: fp16
num_machines: 1
num_processes: 8
use_cpu: false
