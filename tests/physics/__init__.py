"""Tests of `slod_fenicsx.physics`."""
