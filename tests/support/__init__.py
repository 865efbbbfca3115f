"""Tests of `slod_fenicsx.support`."""
