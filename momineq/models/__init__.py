"""What a user calls: the models, the tests without a model, and ``numerical_bootstrap``."""
