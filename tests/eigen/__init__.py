"""Tests of `slod_fenicsx.eigen`."""
