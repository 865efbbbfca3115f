"""Tests of `slod_fenicsx.autodiff`."""
