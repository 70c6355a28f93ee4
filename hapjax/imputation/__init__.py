"""Genotype imputation under the Li-Stephens model, tuned on the panel itself."""
