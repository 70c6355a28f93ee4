"""A panel, targets and a map, matched site by site and cut into windows."""
