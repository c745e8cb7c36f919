"""Industry accounts (Wilson, chapters 3 to 5). The public names are in `fastkf.industry`."""
