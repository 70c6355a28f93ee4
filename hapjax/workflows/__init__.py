"""From files to files: one module, or one small package, for each command."""
