"""Tests of `slod_fenicsx.ports`."""
