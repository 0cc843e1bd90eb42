# On each node, add --machine_rank N --main_process_ip ADDRESS. For another cluster, add --num_machines and --num_processes.
# All nodes must see the same --output_dir, --cache_dir and data. It launches `-m melody_hf prepare` too.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
main_process_port: 29500
mixed_precision: fp16
num_machines: 4
num_processes: 32
rdzv_backend: static
same_network: true
use_cpu: false
