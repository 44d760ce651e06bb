"""Confidence sets for the identified set, from a quasi-likelihood ratio and its quasi-posterior.

Chen, Christensen and Tamer, "Monte Carlo Confidence Sets for Identified Sets". Their alpha is the
coverage, which is ``1 - alpha`` here. Read `procedures` first: it has the paper's steps.

- The criteria are in `for_likelihoods` and `moment_criterion`, and their interface in `criterion`.
- Step 1's samplers are in `posterior`. `interpolated` lets them read the moments from a spline.
- Step 2's equivalence sets are in `equivalence`, and step 3's searches in `level_set`.
- `fallbacks` chooses a procedure, and `reports` writes the notes on the sampler.
- `for_moments` joins the procedures to a moment inequality model, with its fast paths.
"""
