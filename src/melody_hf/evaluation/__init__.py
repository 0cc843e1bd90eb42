"""The paper's measures, ablations and listening test."""
