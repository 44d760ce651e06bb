"""Confidence sets for the identified set, from a quasi-likelihood ratio and its quasi-posterior.

Chen, Christensen and Tamer, "Monte Carlo Confidence Sets for Identified Sets". Their alpha is the
coverage, which is ``1 - alpha`` here.
"""
