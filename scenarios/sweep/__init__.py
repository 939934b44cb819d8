"""One scenario under many settings and seeds, on many cores, with confidence intervals."""
