"""The noise-weighted fit of any number of photons."""
