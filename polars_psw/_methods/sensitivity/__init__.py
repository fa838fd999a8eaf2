"""Hidden confounding: bounds on an effect, and tipping points."""
