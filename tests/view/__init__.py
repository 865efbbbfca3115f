"""Tests of `slod_fenicsx.view`."""
