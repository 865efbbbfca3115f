"""Tests of `slod_fenicsx.slod`."""
