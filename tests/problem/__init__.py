"""Tests of `slod_fenicsx.problem`."""
