"""What digitizers, the analyzer and the catalog share about the batches of a run."""
