"""`hapjax impute` for sequenced samples."""
