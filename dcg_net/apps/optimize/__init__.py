"""Where pickles from an earlier release look for `Solution`."""
