"""Tests of `slod_fenicsx.coarse`."""
