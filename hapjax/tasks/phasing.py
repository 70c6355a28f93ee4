def ensure_phased(study, shared, seed):
    assert not shared.stored.unphased.any()
