"""The ablation of DPD: against two U-Nets, and with each of our departures from the paper switched
off.
"""
