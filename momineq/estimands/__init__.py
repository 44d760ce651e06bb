"""What a model bounds: one module or folder for each estimand, and the rule for ``"auto"``."""
