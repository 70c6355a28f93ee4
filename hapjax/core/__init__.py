"""What every layer shares: checks, errors, limits, tiles and semirings. No model and no file."""
