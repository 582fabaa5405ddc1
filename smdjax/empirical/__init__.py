"""The empirical MDP: the store of samples, and planning on it."""
