"""Other libraries' interfaces on fastkf's kernels. Each module is named after its peer."""
