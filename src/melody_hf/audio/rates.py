"""The rates that do not depend on the codec."""

ANALYSIS_RATE = 24_000  # MuLan and the semantic tokenizer read mono audio at this rate
TOKEN_RATE = 25  # semantic tokens a second
TOKEN_HOP = ANALYSIS_RATE // TOKEN_RATE
