"""Tests of `slod_fenicsx.engines`."""
