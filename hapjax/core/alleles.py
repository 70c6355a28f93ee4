"""Allele codes that every layer shares."""

MISSING = -1
"""An allele that was not observed."""

ABSENT = -2
"""The second allele of a haploid call. Only file readers and writers see it."""

MAX_ALLELES = 127
"""Alleles are stored as int8."""
