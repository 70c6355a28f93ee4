"""The `phase` command."""
