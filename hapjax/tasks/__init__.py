"""From files to files: match sites, cut windows, call a model, write."""
