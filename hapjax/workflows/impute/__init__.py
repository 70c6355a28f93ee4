"""`hapjax impute`."""
