"""Imputation from genotype likelihoods. See docs/low-coverage.md."""
