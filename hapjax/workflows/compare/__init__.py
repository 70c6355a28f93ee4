"""`hapjax compare`."""
