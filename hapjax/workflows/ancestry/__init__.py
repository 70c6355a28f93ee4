"""Local ancestry, from files to files."""
