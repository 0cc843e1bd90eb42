"""The ablation of DPD: against two U-Nets, and without each departure from the paper."""
