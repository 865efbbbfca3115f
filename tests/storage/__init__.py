"""Tests of `slod_fenicsx.storage`."""
