"""Tests of `slod_fenicsx.control`."""
