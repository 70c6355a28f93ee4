"""`hapjax phase-reads`."""
