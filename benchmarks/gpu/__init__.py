"""What each kernel would cost on a GPU, and a sweep that measures it on one. See docs/gpu.md."""
