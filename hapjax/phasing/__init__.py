"""Statistical phasing under the diploid Li-Stephens model, from arrays to arrays."""
