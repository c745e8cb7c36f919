"""The charts behind each `plot()` method. matplotlib loads when one is first drawn."""
