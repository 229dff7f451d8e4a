"""IQ samples, raw or described by a header or by SigMF."""
