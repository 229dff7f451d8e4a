"""IQ samples, raw or described by SigMF."""
