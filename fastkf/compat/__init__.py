"""Other libraries' interfaces on fastkf's kernels. Each module is named after its peer."""

from fastkf.compat._moments import times, turned
