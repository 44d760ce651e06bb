"""From text to moments: regression formulas, moment formulas, hypotheses and constraints."""
