"""An event study's effect, when parallel trends may fail."""
