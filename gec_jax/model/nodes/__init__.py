"""Random node patterns, each with its closed-form K beside its sampler."""
